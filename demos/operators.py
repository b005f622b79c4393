"""The operators compose like matrices: the paper's problem, solved by SciPy and by `reconstruct`."""

import numpy as np
from astra import create_proj_geom, create_vol_geom
from scipy.optimize import Bounds, minimize
from skimage import data

import astra_dict as ad

SIZE, VIEWS, PATCH = 48, 16, 6
SPARSITY, SMOOTHNESS = 0.005, 2.0


def main() -> None:
    gravel = data.gravel()[::2, ::2] / 255
    truth = gravel[-SIZE:, -SIZE:]
    prior = ad.learn_dictionary(gravel[:-SIZE], patch_size=PATCH, n_atoms=50, sparsity=1.0, iterations=20)

    angles = np.linspace(0, np.pi, VIEWS, endpoint=False)
    A = ad.Projector(create_proj_geom("parallel", 1.0, 68, angles), create_vol_geom(SIZE, SIZE), device="cpu")
    W = ad.BlockDictionary(prior, truth.shape)
    L = ad.BoundaryDifference(truth.shape, prior.patch_shape)
    b = A @ truth.ravel() + np.random.default_rng(0).normal(0, 0.2, A.shape[0])
    AW, LW = A @ W, L @ W
    data_weight, jump_weight = 1 / A.shape[0], SMOOTHNESS**2 / L.shape[0]

    def objective_and_gradient(alpha: np.ndarray) -> tuple[float, np.ndarray]:
        residual, jumps = AW @ alpha - b, LW @ alpha
        value = data_weight * residual @ residual / 2 + SPARSITY * alpha.sum() + jump_weight * jumps @ jumps / 2
        return value, data_weight * (AW.T @ residual) + SPARSITY + jump_weight * (LW.T @ jumps)

    by_scipy = minimize(objective_and_gradient, np.zeros(W.shape[1]), jac=True, bounds=Bounds(0)).x
    by_admm = ad.reconstruct(b, A, prior, sparsity=SPARSITY, smoothness=SMOOTHNESS).coefficients.ravel()
    for name, alpha in (("SciPy's L-BFGS-B", by_scipy), ("reconstruct", by_admm)):
        error = np.linalg.norm(W @ alpha - truth.ravel()) / np.linalg.norm(truth)
        print(f"{name:17} objective {objective_and_gradient(alpha)[0]:.5f}  relative error {error:.3f}")


if __name__ == "__main__":
    main()
