"""A save is whole or not at all, and a bad file is named."""

import gzip
import io
import os
import pickle
import stat

import pytest

import manyiv_sm as miv


@pytest.fixture
def results(toy):
    return miv.tsls("y ~ [x ~ z]", toy).fit()


@pytest.mark.parametrize("step", ["os.fsync", "os.replace", "pickle.dumps"])
def test_a_failed_save_leaves_the_old_file(results, tmp_path, monkeypatch, step):
    def fail(*arguments, **options):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(step, fail)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_links_and_modes_are_kept(results, tmp_path):
    target, link, plain = (tmp_path / name for name in ("target", "link", "plain"))
    plain.touch()
    link.symlink_to(target)
    results.save(link)
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    results.save(str(link))
    assert link.is_symlink() and stat.S_IMODE(target.stat().st_mode) == 0o640
    assert miv.load(target).params.equals(results.params)


def test_a_missing_folder_is_reported_by_the_name_given(results, tmp_path):
    with pytest.raises(FileNotFoundError, match="fit.pickle"):
        results.save(tmp_path / "absent" / "fit.pickle")


@pytest.mark.parametrize("protocol", [2, 4])
def test_a_file_cut_anywhere_is_truncated(results, tmp_path, protocol):
    content, path = pickle.dumps(results, protocol), tmp_path / "cut.pickle"
    for length in [*range(40), *range(40, len(content), 97), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(miv.IVError, match="cut.pickle' is truncated"):
            miv.load(path)


@pytest.mark.parametrize(
    "content",
    [
        b"y,x\n1,2\n",
        b"city,x",
        b"Name",
        gzip.compress(b"1", mtime=0),
        pickle.dumps({"a": 1}),
        b"cabsent\nA\n.",
    ],
)
def test_a_foreign_file(results, tmp_path, content):
    (path := tmp_path / "other").write_bytes(content)
    for load in (miv.load, results.load):
        with pytest.raises(miv.IVError, match="other' was not saved by manyiv-sm"):
            load(path)


def test_a_missing_library_is_named():
    with pytest.raises(miv.IVError, match="needs the library 'absent'"):
        miv.load(io.BytesIO(b"cmanyiv_sm\nfrom_state\ncabsent\nZone\n."))


def test_several_results_in_one_pickle_or_one_stream(results):
    file = io.BytesIO()
    pickle.dump({"tsls": results}, file)
    results.save(file)
    file.seek(0)
    assert miv.load(file)["tsls"].params.equals(miv.load(file).params)
