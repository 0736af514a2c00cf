import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import DATA, banknote, normal_draws, polynomial
from zvframework._utils import replacing
from zvframework.draws.transition import ProposalKernel
from zvframework.interop import archive

VERSION_1 = DATA / "draws_version_1.npz"


def every_part():
    """Return the draws that the version-1 file was written from."""
    x = np.arange(1.0, 25.0).reshape(2, 6, 2) / 8
    return zv.Draws(
        x,
        1 - x,
        quantities={"σ/../a": x[..., 0] ** 2, "M": x[..., None] * [1, 2, 3]},
        log_weights=-x[..., 1],
        bounds=[(0, None), (0, 4)],
        names=["a", "=β"],
        design=zv.Design(serial=False, unit=2, replicates=3),
        kernel=ProposalKernel(),
        records={"acceptance": x[..., 0] / 4, "proposal": x + 1},
    )


def assert_same(found, expected):
    for part in ("x", "gradient", "log_weights", "bounds", "quantities", "records"):
        np.testing.assert_equal(getattr(found, part), getattr(expected, part))
    assert list(found.quantities) == list(expected.quantities)
    for part in ("names", "design", "kernel"):
        assert getattr(found, part) == getattr(expected, part)


def altered(path, member, content):
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, content if name == member else old.read(name))
    return path


@pytest.fixture(params=["unnamed", "named"])
def either_way(request, monkeypatch):
    """Also run a test as on a system whose new files need a name from the start."""
    if request.param == "named":
        monkeypatch.setattr(replacing, "_unnamed", lambda *_: os.close(-1))


def test_a_version_1_file_is_read():
    assert_same(zv.Draws.load(VERSION_1), every_part())


@pytest.mark.parametrize("draws", [every_part(), zv.Draws([1.0, 2.0])], ids=["all", "bare"])
def test_round_trip(draws, tmp_path):
    assert draws.save(tmp_path / "run") == ()
    assert_same(zv.Draws.load(tmp_path / "run"), draws)
    with np.load(tmp_path / "run") as arrays:
        np.testing.assert_array_equal(arrays["x"], draws.x)


def test_a_random_walk_keeps_its_gradient_and_its_kernel(tmp_path):
    draws = zv.RandomWalk().sample(banknote(), draws=500, rng=1)
    assert draws.save(tmp_path / "run.npz") == ("target", "run")
    loaded = zv.Draws.load(tmp_path / "run.npz")
    for operator in (zv.Schrodinger(), zv.ReversibleKernel()):
        estimator = zv.Estimator(operator, zv.Polynomial(2))
        before, after = (estimator.estimate(d, check=False) for d in (draws, loaded))
        np.testing.assert_allclose([after.mean, after.se], [before.mean, before.se], rtol=1e-9)
    assert zv.Draws.load(tmp_path / "run.npz", target=draws.target).target is draws.target


def test_what_an_estimate_would_miss_is_a_warning(tmp_path):
    class Own(ProposalKernel):
        pass

    target = zv.FunctionTarget(lambda x: 0.0, 2, lambda x: [np.nan, 0])
    draws = zv.Draws(normal_draws()[0], target=target, kernel=Own())
    with pytest.warns(zv.ZVWarning, match="Own is code"), pytest.warns(match="without a gradient"):
        assert draws.save(tmp_path / "run") == ("target", "kernel", "gradient")
    assert zv.Draws.load(tmp_path / "run").kernel is None
    assert zv.Draws.load(tmp_path / "run", kernel=draws.kernel).kernel is draws.kernel


@pytest.mark.parametrize("block", [64, 2500])
def test_memory_mapped_draws_are_written_in_blocks(block, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "BLOCK_VALUES", block)
    x, gradient = normal_draws()
    np.save(tmp_path / "x.npy", x)
    zv.Draws(np.load(tmp_path / "x.npy", mmap_mode="r"), gradient).save(tmp_path / "run")
    loaded = zv.Draws.load(tmp_path / "run")
    np.testing.assert_array_equal(loaded.x, x)
    np.testing.assert_allclose(polynomial(1).estimate(loaded).mean, 0, atol=1e-14)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), zv.InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
@pytest.mark.usefixtures("either_way")
def test_a_failed_save_leaves_the_old_file(failure, raised, tmp_path, monkeypatch):
    def fail(descriptor):
        raise failure

    every_part().save(tmp_path / "run")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(raised):
        zv.Draws([1.0, 2.0]).save(tmp_path / "run")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    assert_same(zv.Draws.load(tmp_path / "run"), every_part())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has files without a name")
def test_a_killed_save_leaves_nothing(tmp_path):
    script = "import os, sys, zvframework as zv; os.fsync = os._exit; "
    script += "zv.Draws([1.0, 2.0]).save(sys.argv[1])"
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "run"], capture_output=True, cwd=DATA.parents[1]
    )
    assert (bool(done.returncode), done.stderr, list(tmp_path.iterdir())) == (True, b"", [])


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440], ids=oct)
def test_saving_again_keeps_the_permissions_and_the_link(mode, tmp_path, monkeypatch):
    path, link, meanwhile = tmp_path / "run", tmp_path / "link", []
    umask = os.umask(0o027)
    try:
        zv.Draws([1.0, 2.0]).save(path)
    finally:
        os.umask(umask)
    assert path.stat().st_mode & 0o777 == 0o640
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    path.chmod(mode)
    os.utime(path, (0, 0))
    link.symlink_to(path)
    before = path.stat()
    monkeypatch.setattr("os.fsync", lambda file: meanwhile.append(os.fstat(file).st_mode & 0o077))
    every_part().save(link)
    after = path.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (
        before.st_mode,
        before.st_uid,
        before.st_gid,
    )
    assert (meanwhile, link.is_symlink(), after.st_mtime > 0) == ([0], True, True)
    assert_same(zv.Draws.load(path), every_part())


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(zv.InputError, match="not a regular file"):
        every_part().save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (b"(2, 6, 2), }", b"(2, 6, 2 , }"),
        (b"(2, 6, 2), }", b"(2, 4, 2), }"),
        (b"(2, 6, 2), }" + b" " * 15, b"(2, 6, 2" + b"0" * 15 + b"), }"),
        (b"'<f8'", b"'<f4'"),
        (b"'descr'", b"'\\escr'"),
    ],
    ids=["unclosed", "shorter", "huge", "narrower", "escape"],
)
def test_a_wrong_header_is_damage(right, wrong, tmp_path):
    with zipfile.ZipFile(VERSION_1) as old:
        content = old.read("x.npy").replace(right, wrong)
    with pytest.raises(zv.InputError, match=r"damaged.*x\.npy"):
        zv.Draws.load(altered(tmp_path / "run", "x.npy", content))


def test_damage_is_noticed_wherever_it_is(tmp_path):
    content, path = VERSION_1.read_bytes(), tmp_path / "run"
    for position in range(0, len(content), 7):
        changed = bytearray(content)
        changed[position] ^= 0x55
        path.write_bytes(changed)
        try:
            loaded = zv.Draws.load(path)
        except zv.InputError:
            continue
        assert_same(loaded, every_part())  # the byte was a date or padding


def test_unusable_files_are_explained(tmp_path):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    (tmp_path / "half").write_bytes(VERSION_1.read_bytes()[:900])
    for path, message in [
        (tmp_path / "absent", "No such file"),
        (tmp_path / "half", "damaged"),
        (DATA / "zvcv_draws.csv", "not written by Draws.save"),
        (altered(tmp_path / "pickle", "x.npy", pickled.getvalue()), "allow_pickle=False"),
        (altered(tmp_path / "new", "draws.json", json.dumps({"version": 2})), "Upgrade"),
    ]:
        with pytest.raises(zv.InputError, match=message):
            zv.Draws.load(path)
    with pytest.raises(zv.InputError, match="cannot be written"):
        every_part().save(tmp_path / "absent" / "run")
