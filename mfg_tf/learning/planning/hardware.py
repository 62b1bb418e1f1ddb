"""What planning knows of the devices."""

from typing import NamedTuple


class Hardware(NamedTuple):
    """The `replicas` that share the paths, over all workers, and whether they are GPUs."""

    replicas: int = 1
    has_gpus: bool = False


ONE_CPU = Hardware()
