"""How large each measurement is."""

from typing import NamedTuple


class Sizes(NamedTuple):
    """The defaults are for one H100."""

    # A step
    widths: tuple[int, ...] = (384, 2048)
    layers: int = 6
    vocabulary: int = 8192
    rounds: int = 7
    # Many seeds
    seeds: tuple[int, ...] = (1024, 65_536)
    seed_steps: int = 1000
    # The language model, of 29 million parameters
    model_width: int = 768
    model_depth: int = 4
    training_steps: int = 800
    batch: int = 32
    window: int = 256
    held_out_batches: int = 32
    # Soundness. A GPU may multiply smaller matrices without its tensor cores.
    side: int = 256


SIZES = {
    "full": Sizes(),
    "toy": Sizes(
        widths=(8,),
        layers=1,
        vocabulary=16,
        rounds=2,
        seeds=(4,),
        seed_steps=20,
        model_width=32,
        model_depth=1,
        training_steps=100,
        batch=4,
        window=16,
        held_out_batches=8,
        side=16,
    ),
}
