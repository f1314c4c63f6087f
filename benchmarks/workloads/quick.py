"""The quick tier: one workload of each kind, at a few seconds a run."""

from benchmarks.harness.workload import Setting, Workload, set_aside
from benchmarks.workloads import (
    architectures,
    control,
    fields,
    generative,
    packaged,
    unseen,
)
from benchmarks.workloads.pretrained import fine_tuning

DESIGN = (
    Workload(
        "lstm",
        "character LSTM of width 48, on the Bible",
        architectures.lstm,
        Setting(1500, 16),
    ),
    Workload(
        "layer-norm",
        "layer-normed MLP on Fashion-MNIST; every method has weight decay 0.1",
        architectures.layer_norm,
        Setting(2000, 64),
        weight_decay=0.1,
    ),
    Workload(
        "sine-image",
        "sine network fitted to a photograph, scored on unseen pixels",
        fields.sine_image,
        Setting(1000, 256),
        first_rate=1e-3,
    ),
    Workload(
        "flow-matching",
        "flow matching on Fashion-MNIST",
        generative.flow_matching,
        Setting(2000, 64),
    ),
    Workload(
        "q-learning",
        "Q-learning with a lagging target; the cost of swinging a pendulum up",
        lambda: control.q_learning(8),
        Setting(2000, 8),
    ),
    Workload(
        "policy",
        "policy through a differentiable simulator; the cost of parking a car",
        control.policy,
        Setting(1200, 16),
    ),
    fine_tuning.BERT_TINY,
    fine_tuning.PYTHIA,
    Workload(
        "helmholtz",
        "physics-informed net; the relative error of the solution",
        fields.helmholtz,
        Setting(2000, 48),
        spans_decades=True,
    ),
    Workload(
        "numpyro",
        "NumPyro's variational inference with a flow; the KL divergence",
        packaged.numpyro_flow,
        Setting(3000, 32),
        spans_decades=True,
    ),
    Workload(
        "experts",
        "mixture of eight experts, two for each Fashion-MNIST image",
        architectures.experts,
        Setting(2500, 32),
    ),
    Workload(
        "contrastive",
        "two towers and a learned temperature match halves of images",
        architectures.contrastive,
        Setting(2000, 128),
    ),
    Workload(
        "autoencoder",
        "variational autoencoder on Fashion-MNIST",
        generative.autoencoder,
        Setting(1500, 64),
    ),
    fine_tuning.RESNET18,
    Workload(
        "jinns",
        "jinns on Burgers' equation; the relative error of the solution",
        lambda: packaged.jinns_burgers(64),
        Setting(2500, 64),
        spans_decades=True,
    ),
)

# Their sizes were chosen with the rivals alone.
SET_ASIDE = set_aside(
    Workload(
        "state-space",
        "two diagonal linear recurrences read Fashion-MNIST images row by row",
        unseen.state_space,
        Setting(1500, 16),
    ),
    Workload(
        "meta-learning",
        "MAML on noisy sine waves, by gradients through a step of SGD",
        unseen.meta_learning,
        Setting(2000, 8),
    ),
    Workload(
        "sparse-codes",
        "sparse autoencoder with 256 unit atoms and an L1 penalty, on Fashion-MNIST",
        unseen.sparse_codes,
        Setting(2500, 64),
    ),
    Workload(
        "actor-critic",
        "on-policy actor and critic; the cost of steering a puck out of a whirl",
        lambda: unseen.actor_critic(16),
        Setting(1500, 16),
    ),
    Workload(
        "operator",
        "Fourier neural operator for steady diffusion; the solutions' relative error",
        unseen.operator,
        Setting(1500, 16),
        spans_decades=True,
    ),
)
