"""Turn ordinary video into the events that an event camera would have produced.

The `fracevent` command is the public interface. The subpackages are internal.
"""

__version__ = "0.1.0"
