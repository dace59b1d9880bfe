"""Each command's help: its options in groups, the common ones first, and an example."""

from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "Size": "order tolerance best_effort",
    "Conditions of the bound": "dwell_time horizon match_dc uncertified",
    "What to take": "modes pick variable inputs outputs states_as_outputs drop_states",
    "What it means": "ranges switch keep_operating_point sample_time triangles parameters at",
    "Finite elements": "load probe mesh damping",
    "Export": "backend fmi platform original_backend original_fmi",
    "Verification": "scenario bound measure pairings seed extra original_kind reduced_kind report "
    "timeout jobs scheduler",
    "Regression runs": "record_baseline baseline junit atol rtol",
    "Search": "refine method solver direct_bound",
}
_EXAMPLES = {
    "build": "battery.toml --order 30 -o out",
    "reduce": "battery.toml --tolerance core=0.1 -o small.json",
    "export": "small.json --backend c --platform win64 -o small.fmu",
    "verify": "out/original.fmu out/reduced.fmu",
    "simulate": "oven.toml --scenario oven_bake.csv -o bake.csv",
    "inspect": "oven.toml",
    "check": "battery.toml out/reduced.json out/certificate.npz",
    "import": "tower_free.mat tower_braced.mat -o tower.json",
    "examples": "models",
    "schema": "> model.schema.json",
}


class GroupedHelp(TyperCommand):
    """Typer groups options only when it draws boxes, which wrap badly in a log."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write one section for each group that has an option here."""
        groups = {name: (title, place) for title, names in _GROUPS.items() for place, name in enumerate(names.split())}
        if self.name == "verify":
            groups["dwell_time"] = groups["bound"]
        if self.name == "build":
            groups |= {
                name: ("Common options", k) for k, name in enumerate(("switch", "ranges", "parameters", "at"), 1)
            }
        if self.name == "simulate":
            del groups["scenario"]
        groups |= {"name": ("Export", 2)} if self.name != "import" else {}
        sections: dict[str, list[tuple[int, Any]]] = {title: [] for title in ("Arguments", "Common options", *_GROUPS)}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                plain = "Arguments" if parameter.param_type_name == "argument" else "Common options"
                title, place = groups.get(parameter.name or "", (plain, 0))
                sections[title].append((place, record))
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl([record for _, record in sorted(records, key=lambda item: item[0])])
        with formatter.section("Example"):
            formatter.write(f"  hybrid2fmu {self.name} {_EXAMPLES[self.name or '']}\n")
