import re

from examples import demo


def test_the_demo_prints_statuses_residual_and_rate(capsys):
    demo.main(count=2000)
    printed = capsys.readouterr().out
    assert "2,000 SOLVED" in printed
    assert float(re.search(r"worst residual: +(\S+)", printed)[1]) < 1e-9
    assert re.search(r"problems per second: +[1-9]", printed)
