"""Where the classes that earlier releases pickled are now.

A pickle names each class by its module. For every module that is gone, a stand-in under its name hands out
today's classes, and imports them only when a pickle asks.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "_iteration": {},
    "_iteration.admm": {"State": "_layer.migration:PickledFields"},
    "_iteration.loop": {"Progress": "_layer.migration:PickledFields"},
    "_iteration.operator": {"Operator": "_measurement.operator:Operator"},
    "_iteration.solve": {"Solution": "_admm.solve:Solution"},
    "_layer.module": {"NBADMM": "_layer.layer:NBADMM", "Schedule": "_layer.migration:PickledSchedule"},
    "_layer.deep": {"Deep": "_regularisers.deep.regulariser:Deep"},
    "_layer.general": {},
    "_layer.general.denoiser": {"Denoiser": "_regularisers.general.denoiser:Denoiser"},
    "_layer.general.network": {"General": "_regularisers.general.network:Perceptrons"},
    "_layer.guide": {"Guide": "_regularisers.guided:Guide"},
    "_layer.parts": {name: f"_regularisers.parts:{name}" for name in ("Conv2d", "Linear")},
    "_layer.unet": {name: f"_regularisers.unet:{name}" for name in ("UNet", "_Block", "_Level")},
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        classes = _MOVED[self.__name__.removeprefix(f"{__package__}.")]
        if name not in classes:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        home, new_name = classes[name].split(":")
        return getattr(import_module(f"{__package__}.{home}"), new_name)


def register_stand_ins() -> None:
    for old in _MOVED:
        stand_in = _StandIn(f"{__package__}.{old}")
        stand_in.__path__ = []
        sys.modules.setdefault(stand_in.__name__, stand_in)
