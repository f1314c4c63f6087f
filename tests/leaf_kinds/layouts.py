"""Small trees in the layouts of other frameworks, listed as in `models.py`."""

import dataclasses

import jax

from tests.leaf_kinds.models import DENSE, FLIPPED, STACKED, arrays

OIHW, OIW = ((1, 2, 3), (0,)), ((1, 2), (0,))
HWIO = (0, 1, 2), (3,)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass
class Box:
    """Holds one array under no name, as Haliax's named arrays do."""

    array: object

    def tree_flatten(self):
        return (self.array,), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


def flat(**leaves):
    """A dictionary with dotted names, from each leaf's shape and axes."""
    leaves = {name.replace("__", "."): x for name, x in leaves.items()}
    shapes = {name: x[0] if type(x) is list else x for name, x in leaves.items()}
    return arrays(**shapes), {k: x[1] for k, x in leaves.items() if type(x) is list}


def dense(inputs, outputs):
    return {"kernel": (inputs, outputs), "bias": (outputs,)}


def weight(*shape, bias=None):
    return {"weight": Box(shape), "bias": bias and Box(bias)}


def listed(*shapes):
    return lambda: arrays(leaves=list(shapes))()["leaves"]


def kernels(*layers):
    return {f"{layer}/kernel": DENSE for layer in layers}


def denoiser(patches):
    return arrays(
        Block_0={"Dense_0": dense(32, 192)},
        Block_1={"Dense_0": dense(32, 192)},
        FinalLayer_0={"Dense_0": dense(32, 64), "Dense_1": dense(32, 4)},
        Labels={"embedding": (10, 32)},
        Patches={"kernel": patches},
    )


_MODULATIONS = kernels("Block_0/Dense_0", "Block_1/Dense_0", "FinalLayer_0/Dense_0")

LAYOUTS = {
    "dotted convolutions": flat(
        stem__weight=[(16, 3, 16, 16), OIHW],
        stage__0__conv__weight=[(16, 16, 3, 3), OIHW],
        stage__0__bn__weight=(16,),
        stage__0__downsample__0__weight=[(32, 16, 1, 1), OIHW],
        stage__1__conv1d__weight=[(32, 32, 5), OIW],
        stage__1__conv3d__weight=[(32, 16, 3, 3, 3), ((1, 2, 3, 4), (0,))],
        fc__weight=(10, 32),
        fc__bias=(10,),
    ),
    "dotted, ending in a convolution": flat(
        conv_in__weight=[(16, 3, 3, 3), OIHW], out__2__weight=(3, 16, 3, 3)
    ),
    "dotted language model": flat(
        shared__weight=(50, 8),
        time_embed__0__weight=[(8, 4), FLIPPED],
        time_embed__0__bias=(8,),
        h__0__attn__in_proj_weight=[(24, 8), FLIPPED],
        h__0__attn__in_proj_bias=(24,),
        h__0__attn__relative_attention_bias__weight=(6, 2),
        h__0__mixer__A_log=(8, 4),
        embed_out__weight=(50, 8),
    ),
    "dotted, with inputs first": flat(
        wte__weight=(50, 8),
        h__0__c_fc__weight=[(8, 32), DENSE],
        h__0__c_fc__bias=(32,),
        h__0__c_proj__weight=[(32, 8), DENSE],
    ),
    "a head of several layers, and a second head": flat(
        classifier__0__weight=[(16, 24), FLIPPED],
        classifier__3__weight=(10, 16),
        boxes__weight=(4, 24),
    ),
    "boxed and stacked": (
        arrays(
            embeddings=weight(50, 16),
            layers={
                "norm": weight(3, 16),
                "q_proj": weight(3, 2, 2, 4, 16, bias=(3, 2, 2, 4)),
                "k_proj": weight(3, 2, 4, 16),
                "o_proj": weight(3, 16, 4, 4),
                "up_proj": weight(3, 40, 16),
            },
            lm_head=weight(50, 16),
        ),
        {
            "layers/q_proj/weight/0": ((4,), (1, 2, 3)),
            "layers/k_proj/weight/0": ((3,), (1, 2)),
            "layers/o_proj/weight/0": ((2, 3), (1,)),
            "layers/up_proj/weight/0": ((2,), (1,)),
        },
    ),
    "heads first": (
        arrays(
            attn={
                "q_einsum": {"w": (4, 32, 8)},
                "kv_einsum": {"w": (2, 2, 32, 8)},
                "attn_vec_einsum": {"w": (4, 8, 32)},
            },
            gating_einsum=(2, 32, 64),
        ),
        {
            "attn/q_einsum/w": ((1,), (0, 2)),
            "attn/kv_einsum/w": ((2,), (1, 3)),
            "attn/attn_vec_einsum/w": ((0, 1), (2,)),
            "gating_einsum": STACKED,
        },
    ),
    "complex matrices as pairs": (
        arrays(B=(6, 8, 2), C=(8, 6, 2), log_step=(6, 1), head=(8, 3)),
        {"B": DENSE, "C": DENSE},
    ),
    "a denoiser": (denoiser((2, 2, 1, 32)), _MODULATIONS | {"Patches/kernel": HWIO}),
    "a denoiser with dense patches": (
        denoiser((4, 32)),
        _MODULATIONS | kernels("Patches"),
    ),
    "wide patches": (
        arrays(embedding={"kernel": (16, 16, 3, 8), "bias": (8,)}, head=dense(8, 3)),
        {"embedding/kernel": HWIO},
    ),
    "a head inside a cell": (
        arrays(
            DecoderCell_0={
                "GRUCell_0": {"ir": dense(5, 8), "hr": dense(8, 8)},
                "Dense_0": dense(8, 5),
            }
        ),
        kernels("DecoderCell_0/GRUCell_0/ir", "DecoderCell_0/GRUCell_0/hr"),
    ),
    "a head named after cells": (
        arrays(cell_type_head=dense(8, 8), mixer=dense(8, 6)),
        kernels("mixer"),
    ),
    "one scanned layer": (
        arrays(layers={"kernel": (3, 8, 8), "bias": (3, 8)}, head=dense(8, 3)),
        {"layers/kernel": STACKED},
    ),
    "a nameless list": (
        listed(
            *[(50, 16), (20, 16)],  # tokens and positions
            *[(16, 2, 8), (2, 8), (2, 8, 16), (16,)],  # into heads, and out of them
            *[(16, 6), (6,), (6, 3), (3,)],
        ),
        {"2": ((0,), (1, 2)), "4": ((0, 1), (2,)), "6": DENSE},
    ),
    "a nameless table before a norm": (
        listed((1000, 4), (4,), (4,), (4, 6), (6, 3)),
        {"3": DENSE},
    ),
    "nameless pairs": (
        listed([(1000, 8), (8,)], [(8, 8), (8,)], [(8, 3), (3,)]),
        {"0/0": DENSE, "1/0": DENSE},
    ),
}
