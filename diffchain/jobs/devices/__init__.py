"""The devices that can be designed. Each is one subclass of `Device`."""

from diffchain.jobs.devices import cavity, end, fed, junction  # noqa: F401
from diffchain.jobs.devices.device import DEVICES

__all__ = ["DEVICES"]
