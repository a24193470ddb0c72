"""The FracEvent pixel as a PyTorch module."""

from fracevent_cli.core.errors import import_extra

import_extra("torch", "torch", "TorchSensor")
