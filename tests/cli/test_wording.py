import shlex
from pathlib import Path

import pytest

from msal_numpyro.cli import main
from msal_numpyro.cli.parser import make_parser
from msal_numpyro.cli.wording import FLAGS, for_command
from msal_numpyro.errors.messages import Option


@pytest.mark.parametrize(
    ("option", "name", "parsed"),
    [
        (Option("n_components", 3), "components", [3]),
        (Option("contaminated", True), "contaminated", True),
        (Option("header", False), "header", False),
        (Option("header", 1), "header", 1),
        (Option("decimal", ","), "decimal", ","),
        (Option("missing", ["-999"]), "missing", ["-999"]),
        (Option("text_columns", ["it's a name"]), "exclude", ["it's a name"]),
        (Option("keep_lines", [2, 4, 5, 6]), "keep_lines", [2, 4, 5, 6]),
        (Option("limits", {"a b": (0.05, None)}), "limits", ["a b=0.05:"]),
    ],
    ids=str,
)
def test_an_option_is_spelled_so_that_it_can_be_pasted(option, name, parsed):
    options = make_parser().parse_args(["fit", "t.csv", *shlex.split(for_command(option))])
    assert getattr(options, name) == parsed


def test_every_flag_exists(capsys):
    for command in ("fit", "cluster"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    assert set(FLAGS.values()) <= set(capsys.readouterr().out.split())


def test_a_column_named_like_an_argument_keeps_its_name(capsys):
    Path("t.csv").write_text("n_components,y\n1.5,2.5\n,3.5\n3.5,1.5\n4.25,7.5\n")
    assert main(["fit", "t.csv", "--components", "1", "--method", "em"]) == 2
    assert capsys.readouterr().err == (
        "msal: error: Column 'n_components' is missing on line 3, and --method em does not "
        "support missing values (NaN). Use --method gibbs.\n"
    )
