import pytest

from dhm.runtime.jit import source_digest


@pytest.mark.parametrize("marker", ["@kernel", "@inlined", "from numba.extending import intrinsic"])
def test_the_cache_key_follows_kernel_sources_in_any_folder_and_nothing_else(tmp_path, marker):
    deep = tmp_path / "one" / "two"
    deep.mkdir(parents=True)
    (deep / "steps.py").write_text(f"\n{marker}\ndef step(): return 1\n")
    before = source_digest(tmp_path)
    (deep / "words.py").write_text("def describe(): return 1\n")
    assert source_digest(tmp_path) == before
    (deep / "steps.py").write_text(f"\n{marker}\ndef step(): return 2\n")
    assert source_digest(tmp_path) != before
