"""The keywords and the elements of CalculiX whose effect on the stored matrices is known. Any other is refused."""

import re
from typing import Literal

from hybrid2fmu.errors import InputError
from hybrid2fmu.formats.readers.cards import Card
from hybrid2fmu.formats.readers.deck import Deck

Family = Literal["solid", "shell", "beam", "plane", "discrete"]

_IN_THE_MATRICES = """
    NODE ELEMENT NSET ELSET SURFACE NORMAL NODALTHICKNESS ORIENTATION DISTRIBUTION DISTRIBUTIONTABLE MODELCHANGE
    MATERIAL ELASTIC DENSITY CONDUCTIVITY SPECIFICHEAT EXPANSION PHYSICALCONSTANTS
    PLASTIC CYCLICHARDENING DEFORMATIONPLASTICITY CREEP HYPERELASTIC HYPERFOAM CHANGEMATERIAL CHANGEPLASTIC
    SOLIDSECTION SHELLSECTION MEMBRANESECTION BEAMSECTION BEAMGENERALSECTION CHANGESOLIDSECTION SPRING MASS
    USERELEMENT USERSECTION
"""
"""The matrices are the tangent ones of these, at the state that any earlier steps have left."""
_WITHOUT_EFFECT = """
    HEADING STEP ENDSTEP STATIC FREQUENCY HEATTRANSFER DYNAMIC VISCO BUCKLE CONTROLS AMPLITUDE TIMEPOINTS
    INITIALCONDITIONS NODEPRINT ELPRINT SECTIONPRINT NODEFILE ELFILE OUTPUT NODEOUTPUT ELEMENTOUTPUT
    ELECTRICALCONDUCTIVITY MAGNETICPERMEABILITY DEPVAR PREPRINT PART ENDPART ASSEMBLY ENDASSEMBLY INSTANCE ENDINSTANCE
"""
_LOADS = "BOUNDARY CLOAD DLOAD DSLOAD TEMPERATURE FILM CFLUX DFLUX"
"""They set the steady state that the outputs count from."""
FOLLOWED_CONSTRAINTS = ("EQUATION", "RIGIDBODY", "DISTRIBUTINGCOUPLING")
OTHER_CONSTRAINTS = ("TIE", "MPC", "COUPLING", "KINEMATIC", "DISTRIBUTING", "TRANSFORM", "PRE-TENSIONSECTION")
"""The matrices have these too. A port is refused on a node that one of them has eliminated or turned."""
DAMPING = ("DAMPING", "DASHPOT", "MODALDAMPING")
"""The stored matrices lack these, so the user must give the damping."""
_KNOWN = {
    *f"{_IN_THE_MATRICES} {_WITHOUT_EFFECT} {_LOADS}".split(),
    *FOLLOWED_CONSTRAINTS,
    *OTHER_CONSTRAINTS,
    *DAMPING,
}

_FAMILIES: dict[Family, str] = {
    "solid": "D?C3D(4|6|8[RI]?|10T?|15|20R?)",
    "shell": "(S|M3D)(3|4R?|6|8R?)",
    "beam": "B21|B3[12]R?|T2D2|T3D[23]",
    "plane": "C(PS|PE|AX)(3|4R?|6|8R?)",
    "discrete": "SPRING[A12]|DASHPOTA|MASS|DCOUP3D|U1|US3",
}
_REMEDIES = {
    "RADIATE": "Radiation is not linear. Put a *FILM with its tangent coefficient in its place.",
    "CONTACTPAIR": "Contact is not linear. Put a *TIE in its place where it stays closed.",
    "CYCLICSYMMETRYMODEL": "Store the matrices of the whole structure.",
}


def family_of(kind: str) -> Family | None:
    """CalculiX expands shells, beams and plane elements into solid ones, with nodes of their own."""
    return next((family for family, pattern in _FAMILIES.items() if re.fullmatch(pattern, kind)), None)


def require_understood(deck: Deck, is_heat: bool, is_whole: bool) -> Card | None:
    """The card that stores the matrices, if the deck ``is_whole``. InputError if it has what we could misread."""
    # The keywords with a remedy of their own are the causes, and those that only go with them would hide that.
    for card in sorted(deck.cards, key=lambda card: card.keyword not in _REMEDIES):
        is_idle = not card.keyword or (card.keyword == "RESTART" and "READ" not in card.options)
        if not is_idle and card.keyword not in _KNOWN:
            remedy = _REMEDIES.get(card.keyword, "Store the matrices of a deck without it.")
            raise InputError(f"{card} is not known to leave the matrices as they are read here. {remedy}")
        if card.keyword == "ELEMENT" and family_of(kind := card.options.get("TYPE", "")) is None:
            raise InputError(f"{card}: elements of the type {kind} are not read. Store the matrices without them.")
        if card.keyword == "FILM" and any(re.search("FC|NU", "".join(row[1:2])) for row in card.rows):
            raise InputError(f"{card}: a film with a network or a subroutine is not read. Give it a fixed coefficient.")
    if not is_whole:
        return None
    step, wanted = deck.storing, "*HEAT TRANSFER" if is_heat else "*FREQUENCY"
    if step is None or step.keyword != wanted[1:].replace(" ", ""):
        raise InputError(
            f"{deck.path.name} has no {wanted}, SOLVER=MATRIXSTORAGE. Give the deck that wrote the matrices."
        )
    if others := sorted(step.options.keys() & {"STEADYSTATE", "FREQUENCY", "MODALDYNAMIC"}):
        raise InputError(
            f"{step} has the option {others[0].replace('YS', 'Y S')}, with which CalculiX stores other matrices, and "
            "any .sph file beside them is of an earlier run. Remove that option, and run CalculiX again."
        )
    return step
