import pytest

from dhm.runtime.jit import source_digest


def digest(root, **changed):
    """Of `dhm.top`, which calls into `dhm.one.steps` through its package."""
    sources = {
        "top": "\nfrom dhm.one import step\nfrom dhm.words import describe\n@kernel\ndef top(): return step()\n",
        "one/__init__": "\nfrom dhm.one.steps import step\n",
        "one/steps": "\n@inlined\ndef step(): return 1\n",
        "words": "def describe(): return 1\n",
        "other": "\n@kernel\ndef other(): return 1\n",
    }
    (root / "dhm/one").mkdir(parents=True)
    for name, source in sources.items():
        (root / f"dhm/{name}.py").write_text(changed.get(name.split("/")[-1], source))
    return source_digest(root, "dhm.top")


@pytest.mark.parametrize("marker", ["@kernel", "@inlined", "from numba.extending import intrinsic"])
def test_the_cache_key_follows_the_kernels_that_a_module_can_call_and_nothing_else(tmp_path, marker):
    steps = f"\n{marker}\ndef step(): return 1\n"
    before = digest(tmp_path / "a", steps=steps)
    assert digest(tmp_path / "b", steps=steps, words="def describe(): return 2\n", other="\n@kernel\n") == before
    assert digest(tmp_path / "c", steps=steps.replace("1", "2")) != before
