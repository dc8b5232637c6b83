"""Keeps the import paths of released versions working for modules that now live elsewhere."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "configs.clock_times": "configs.recordings.clock_times",
    "configs.components": "configs.microgrid.components",
    "configs.credentials": "configs.hardware.credentials",
    "configs.data_evidence": "configs.designs.data_evidence",
    "configs.design_file": "configs.designs.design_file",
    "configs.devices": "configs.microgrid.devices",
    "configs.files": "configs.parsing.files",
    "configs.grid": "configs.microgrid.grid",
    "configs.grid_tables": "configs.microgrid.grid_tables",
    "configs.law_parameters": "configs.designs.law_parameters",
    "configs.metrics": "configs.experiments.metrics",
    "configs.plant_effects": "configs.experiments.plant_effects",
    "configs.profile": "configs.hardware.profile",
    "configs.records": "configs.recordings.records",
    "configs.records_header": "configs.recordings.header",
    "configs.records_sampling": "configs.recordings.sampling",
    "configs.registers": "configs.hardware.registers",
    "configs.request_groups": "configs.hardware.request_groups",
    "configs.run_folder": "configs.experiments.run_folder",
    "configs.scenario": "configs.experiments.scenario",
    "configs.schema": "configs.parsing.schema",
    "configs.scpi": "configs.hardware.scpi",
    "configs.set_points": "configs.designs.set_points",
    "configs.signals": "configs.hardware.signals",
    "configs.slips": "configs.microgrid.slips",
    "configs.star_mesh": "configs.designs.star_mesh",
    "configs.tick_budget": "configs.microgrid.tick_budget",
    "configs.toml_text": "configs.parsing.toml_text",
    "configs.units": "configs.parsing.units",
    "configs.user_code": "configs.parsing.user_code",
    "configs.verified_wiring": "configs.designs.verified_wiring",
    "configs.wiring": "configs.hardware.wiring",
    "runtime.law": "runtime",
}
"""Each released path with today's, both below `gridloop`."""


class MovedModules:
    """A finder and loader for `sys.meta_path`. Both paths give the very same module."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        return ModuleSpec(name, self) if package == __package__ and path in MOVED else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        """Python's own empty module stands in until `exec_module` replaces it."""

    def exec_module(self, module: ModuleType) -> None:
        path = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f".{path}", __package__)
