"""Boolean and Integer outputs whose value follows the mode."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from hybrid2fmu.errors import InputError, located, unknown
from hybrid2fmu.model import names
from hybrid2fmu.model.switches import plain_value


@dataclass(frozen=True)
class ModeOutput:
    """A Boolean or an Integer output of every export. ``values`` has its value in each mode.

    ``fmu_name`` is its name in an FMU, where that is no identifier.
    """

    name: str
    values: Mapping[str, int]
    description: str = ""
    fmu_name: str = ""

    def __post_init__(self) -> None:
        names.require_identifier(self.name, "the name")
        names.require_text(self.description, "the description")
        names.require_text(self.fmu_name, "fmu_name")
        given = {key: plain_value(own) for key, own in self.values.items()} if isinstance(self.values, Mapping) else {}
        if {type(value) for value in given.values()} not in ({bool}, {int}) or max(map(abs, given.values())) >= 2**31:
            raise InputError(
                f"values of {self.name!r} is {self.values!r:.60}. Give each mode true or false, or each a whole "
                "number, as in { heating = true, resting = false }."
            )
        object.__setattr__(self, "values", given)

    @property
    def is_boolean(self) -> bool:
        """Whether its values are false and true."""
        return isinstance(next(iter(self.values.values())), bool)

    def require_modes(self, modes: Collection[str]) -> None:
        """Refuse a table of values that is not for just these modes."""
        with located(f"mode_outputs: {self.name}"):
            for name in self.values.keys() - set(modes):
                raise unknown("mode", name, modes)
            if missing := [name for name in modes if name not in self.values]:
                raise InputError(f"it has no value for the mode {missing[0]!r}. Give one for every mode.")
