import subprocess
import sys

import pytest

import dhm
from dhm import cli, compiling, demo


def test_the_demo_beats_the_seasonal_naive_forecast_and_writes_its_chart(tmp_path, capsys):
    demo.run(tmp_path / "chart.png", stations=12)
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines() if line.endswith("%")}
    assert float(rows["dhm"][-3]) < float(rows["seasonal"][-3])
    assert (tmp_path / "chart.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["nowhere/chart.png", "chart.txt"])
def test_a_chart_that_cannot_be_written_is_refused_before_any_work(name, tmp_path, capsys):
    with pytest.raises(SystemExit):
        cli.main(["demo", "--output", str(tmp_path / name)])
    assert name in capsys.readouterr().err


def test_compile_runs_each_part_and_says_so(capsys):
    cli.main(["compile"])
    said = [line for line in capsys.readouterr().err.splitlines() if "numerical kernels" not in line]
    assert [line.split()[-1] for line in said] == list(compiling.PARTS) == list(cli.arguments.KERNELS)


def test_bundled_data_keep_their_leading_zeros_and_a_wrong_name_gets_a_suggestion():
    data = dhm.datasets.load("colorado_monthly")
    assert (len(data), data["site"].nunique(), data["site"].iloc[0]) == (142 * 240, 142, "028468")
    assert dhm.datasets.load("colorado_yearly")["elevation"].notna().all()
    with pytest.raises(dhm.DataError, match="Did you mean 'colorado_sites'"):
        dhm.datasets.load("colorado_site")


def test_importing_dhm_leaves_the_slow_dependencies_for_first_use():
    code = "import sys, dhm; print(*{'matplotlib', 'statsmodels', 'tqdm', 'arviz_stats'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
