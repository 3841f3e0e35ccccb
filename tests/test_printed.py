import pytest

from tests.printed import differences

SHOWN = """\
parameter      mean     sd     5%    95%  barycenter
intercept     0.941  0.067  0.831  1.049       0.927
beta[a, 2]    1,250    120  1,050  1,450       1,260

               draws  R-hat  bulk ESS  divergent  E-BFMI
exact sampler  4,000  1.003     3,052          0    0.96

           elpd  high_k
negbin  -6073.7       0

Verdict: ok. It took 4.1 s for 2,000 rows, with 2.5 times the variance.
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.941", "0.948"),
        ("0.067", "0.07"),
        ("0.831", "0.815"),
        ("0.927", "0.970"),
        ("1,250", "1,262"),
        ("1.003", "1.008"),
        ("3,052", "1,900"),
        ("0    0.96", "2  0.85"),
        ("-6073.7", "-6073.9"),
        ("4.1 s", "31 s"),
        ("2.5 times", "2.6 times"),
        ("parameter ", "Sampling.\n\nparameter"),
        ("variance.\n", "variance.\nSaved in runs/x\n"),
    ],
)
def test_another_run_agrees(old, new):
    assert old in SHOWN
    assert differences(SHOWN, SHOWN.replace(old, new)) == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.941", "0.961"),
        ("0.941", "-0.941"),
        ("0.941", "nan"),
        ("0.067", "0.080"),
        ("1.049", "1.080"),
        ("0.927", "1.200"),
        ("1,250", "1,290"),
        ("a, 2]", "a, 3]"),
        ("4,000", "4,001"),
        ("1.003", "1.030"),
        ("3,052", "900"),
        ("0    0.96", "40    0.96"),
        ("0.96", "n/a"),
        ("95%", "96%"),
        ("-6073.7", "-6075.7"),
        ("-6073.7       0", "-6073.7       1"),
        ("ok.", "warning."),
        ("4.1 s", "400 s"),
        ("2,000", "2,001"),
        ("2.5 times", "3.5 times"),
        ("2.5 times", "2.5% times"),
        ("variance.", "variance. More."),
    ],
)
def test_a_wrong_word_or_figure_is_named(old, new):
    (fault,) = differences(SHOWN, SHOWN.replace(old, new))
    assert old in fault and new in fault


@pytest.mark.parametrize(
    "printed", ["", SHOWN.replace("beta", "sigma  1  1  1  1  1\nbeta"), SHOWN.partition("Verdict")[0]]
)
def test_lines_that_came_or_went_are_a_difference(printed):
    assert differences(SHOWN, printed)
