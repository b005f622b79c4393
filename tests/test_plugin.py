from types import SimpleNamespace

import astra
import numpy as np
import pytest
from astra.log import AstraError

import astra_dict as ad
from astra_dict import plugin

ATOMS = np.random.default_rng(0).random((16, 24), np.float32)
PAPER = {"sparsity": 0.001, "smoothness": 1}
MIXTURE = {"gain": 1, "offset": 0, "prior_weight": 1, "final_level": 0.3}


@pytest.fixture
def script(composite):
    """What a SIRT script sets up, and a `run` that goes through ASTRA as that script would."""
    ad.register()
    sinogram, angles = composite.scan(composite.truth[:24, :32], 10, 0.01)
    proj_geom, vol_geom = (
        astra.create_proj_geom("parallel", 1, sinogram.shape[1], angles),
        astra.create_vol_geom(24, 32),
    )
    ids = {
        "ProjectorId": astra.create_projector("linear", proj_geom, vol_geom),
        "ProjectionDataId": astra.data2d.create("-sino", proj_geom, sinogram),
        "ReconstructionDataId": astra.data2d.create("-vol", vol_geom),
    }
    algorithms = []

    def create(option=None, config=None):
        algorithms.append(astra.algorithm.create(config or {**astra.astra_dict("DICT"), **ids, "option": option}))
        return algorithms[-1]

    def run(option=None, *counts, config=None):
        algorithm = create(option, config)
        for count in counts or (5,):
            astra.algorithm.run(algorithm, count)
        return astra.data2d.get(ids["ReconstructionDataId"])

    def direct(prior, sinogram=sinogram, iterations=5, **options):
        projector = ad.Projector(proj_geom, vol_geom, device="cpu")
        return ad.reconstruct(sinogram, projector, prior, iterations=iterations, **options).image

    data_ids = ids["ProjectionDataId"], ids["ReconstructionDataId"]
    yield SimpleNamespace(**locals())
    astra.algorithm.delete(algorithms)
    astra.data2d.delete(list(data_ids))
    astra.projector.delete(ids["ProjectorId"])


def close(image, expected):
    return np.linalg.norm(image - expected) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("form", ["object", "array", "str", "Path"])
def test_each_form_of_prior_gives_the_functions_image(script, tmp_path, form):
    prior = ad.Dictionary(ATOMS)
    prior.save(path := tmp_path / "prior.npz")
    value = {"object": prior, "array": ATOMS, "str": str(path), "Path": path}[form]
    assert close(script.run({"prior": value, **PAPER}), script.direct(prior, **PAPER))
    assert np.allclose(astra.data2d.get(script.data_ids[0]), script.sinogram)


def test_a_mixture_needs_nothing_but_the_prior(script, composite):
    image = script.run({"prior": composite.prior}, 100)
    result = astra.algorithm.get_plugin_object(script.algorithms[-1]).result
    assert result.converged and np.array_equal(result.image, image)
    assert close(image, script.direct(composite.prior, iterations=None))
    assert np.array_equal(script.run({"prior": composite.prior, **result.parameters}, 100), image)


@pytest.mark.parametrize("options", [MIXTURE, PAPER, PAPER | {"method": "projected-gradient", "shifts": 2}])
def test_two_runs_equal_one_of_their_sum(script, composite, options):
    option = {"prior": composite.prior if options is MIXTURE else ATOMS, **options}
    assert np.array_equal(script.run(option, 3, 0, 4), script.run(option, 7))
    assert not np.array_equal(script.run(option, 3), script.run(option, 7))


def test_a_new_sinogram_in_the_same_buffer_is_a_new_slice(script):
    script.run({"prior": ATOMS, **PAPER})
    astra.data2d.store(script.data_ids[0], script.sinogram[:, ::-1])
    astra.algorithm.run(script.algorithms[-1], 5)
    assert close(astra.data2d.get(script.data_ids[1]), script.direct(ATOMS, script.sinogram[:, ::-1], **PAPER))


def test_set_up_is_kept_between_slices_until_the_file_changes(script, tmp_path):
    ad.Dictionary(ATOMS).save(path := tmp_path / "prior.npz")
    first, second = (astra.algorithm.get_plugin_object(script.create({"prior": path})) for _ in range(2))
    assert first._prior is second._prior and first._projector is second._projector
    ad.Dictionary(ATOMS[:, :5]).save(path)
    assert astra.algorithm.get_plugin_object(script.create({"prior": path}))._prior.atoms.shape == (16, 5)


def test_sirts_options_keep_their_meaning(script):
    mask = np.ones_like(script.sinogram)
    mask[2] = 0
    mask_id = astra.data2d.create("-sino", script.proj_geom, mask)
    option = {"SinogramMaskId": mask_id, "MinConstraint": 0.5, "MaxConstraint": None, "GPUindex": 0, **PAPER}
    assert close(script.run({"prior": ATOMS, **option}), np.maximum(script.direct(ATOMS, weights=mask, **PAPER), 0.5))
    astra.data2d.delete(mask_id)


@pytest.mark.parametrize("projector", [None, "cuda"])
def test_a_gpu_script_with_or_without_a_projector_runs_on_the_gpu(script, projector, fake_cuda):
    projector_id = projector and astra.create_projector(projector, script.proj_geom, script.vol_geom)
    image = script.run(None, 200, config=ad.plugin_config(ATOMS, *script.data_ids, projector_id, GPUIndex=1, **PAPER))
    assert {config["option"]["GPUindex"] for config in fake_cuda.values()} == {1}
    assert np.linalg.norm(image - script.direct(ATOMS, iterations=200, **PAPER)) < 0.1 * np.linalg.norm(image)
    astra.algorithm.delete(script.algorithms.pop())
    plugin._cache.clear()


def test_the_config_builder_passes_any_path_and_oblong_patches(script, tmp_path):
    prior = ad.Dictionary(ATOMS, (2, 8))
    prior.save(path := tmp_path / "été, 50%; 1e3.npz")
    for config in (
        ad.plugin_config(path, *script.data_ids, script.ids["ProjectorId"], **PAPER),
        ad.plugin_config(ATOMS, *script.data_ids, script.ids["ProjectorId"], patch_shape=(2, 8), **PAPER),
    ):
        assert close(script.run(config=config), script.direct(prior, **PAPER))


@pytest.mark.parametrize(
    "options",
    [{"method": "a,b"}, {"weights": [[np.nan]]}, {"weights": []}, {"strength": np.inf}, {"colour": 1}, {"method": {}}],
)
def test_the_config_builder_refuses_what_would_abort_astra(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ad.plugin_config(ATOMS, 1, 2, **options)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"strength": 2}, "needs a prior"),
        ({"prior": ATOMS, "sparsty": 1}, "no parameter 'sparsty'"),
        ({"prior": "none.npz"}, "no prior file"),
        ({"prior": "astra_dict-path-%C3%A9t%C3%A9.npz"}, "no prior file"),
        ({"prior": "astra_dict-prior-mixture-0"}, "keep a reference"),
        ({"prior": ATOMS, "sparsity": np.nan}, "finite number"),
    ],
)
def test_errors_reach_the_caller_with_their_cause(script, option, message):
    with pytest.raises(AstraError, match=message):
        script.run(option)


def test_a_prior_object_needs_no_reference_of_the_callers(script):
    assert close(script.run({"prior": ad.Dictionary(ATOMS), **PAPER}), script.direct(ATOMS, **PAPER))


def test_help_is_readable_through_astra():
    ad.register()
    assert "prior (required)" in astra.plugin.get_help("DICT")
