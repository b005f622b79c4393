"""How finely the study samples each parameter."""

from dataclasses import dataclass, field, replace

LAMBDA = 3.16  # the paper's choice for its comparisons
BALL_LAMBDA = 10.0  # and for the l1 ball


@dataclass(frozen=True)
class Plan:
    size: int = 200
    large_size: int = 520
    # Patch side: the atoms of the paper's dictionary, and the lambdas to try. The bound on lambda is side squared.
    atoms: dict[int, int] = field(default_factory=lambda: {5: 100, 10: 300, 20: 800})
    lambdas: dict[int, tuple[float, ...]] = field(
        default_factory=lambda: {
            5: (0.1, 0.316, 1, 3.16, 10),
            10: (0.316, 1, 3.16, 10, 31.6),
            20: (1, 3.16, 10, 31.6, 100),
        }
    )
    # Learning with small lambdas is slow on large patches, so the many dictionaries behind the MAE curves skip these.
    costly_lambdas: tuple[tuple[int, float], ...] = ((20, 1), (20, 10))
    redundancies: tuple[int, ...] = (2, 3, 4)  # atoms over pixels in a patch
    n_patches: int = 50_000
    batches: int = 49  # one pass over the patches
    admm_steps: int = 200
    cone_size: int = 200  # the corner of the test image on which approximation errors are measured
    sparsities: tuple[float, ...] = (0.0007, 0.0022, 0.007, 0.022, 0.07, 0.22)
    smoothnesses: tuple[float, ...] = (0.316, 1, 3.16, 10, 31.6, 100)
    radii: tuple[float, ...] = (0.9, 1, 1.05, 1.1, 1.2, 1.5, 2.5)  # over the l1 norm of a flat image of equal mass
    # For the other scans: sparsity over the noise's standard deviation, and smoothness.
    noise_sparsities: tuple[float, ...] = (0.003, 0.009, 0.027, 0.08)
    noise_smoothnesses: tuple[float, ...] = (10, 50)
    tv_weights: tuple[float, ...] = (0.35, 0.5, 0.7, 1, 1.4, 2)  # over the noise times the root of the views
    art_sweeps: int = 20
    tolerance: float = 3e-3
    mixture: dict[str, int] = field(default_factory=dict)  # options of learn_mixture
    untuned_iterations: int | None = None
    paper_algorithms: bool = False


FULL = Plan()
QUICK = replace(
    FULL,
    lambdas={5: (1, 3.16, 10), 10: (3.16, 10, 31.6), 20: (3.16, 31.6)},
    redundancies=(2, 3),
    n_patches=10_000,
    batches=6,
    admm_steps=60,
    cone_size=100,
    sparsities=(0.0022, 0.022, 0.22),
    smoothnesses=(1, 10, 100),
    radii=(1, 1.1, 1.5),
    noise_sparsities=(0.009, 0.027),
    noise_smoothnesses=(20,),
    tv_weights=(0.7, 1, 1.4),
    art_sweeps=6,
    tolerance=0.05,
)
