import pytest
from input_support import write

from pacm.errors import ModelError, PacmWarning
from pacm.model.text import read_model_text

MODEL = "f =~ a + -1*b\ng <~ fit + é\n"


@pytest.mark.parametrize(
    "text",
    [
        MODEL,
        "y ~ a*x\na <- 1\na < -1",
        "f =~ x1 + equal(\"f=~x1\")*x2 + \"l\"*x3  # Bollen's\ny ~ f ! it's = 'a ~ b'",
        '"l"*x ~~ y',
        "`net\xa0pay – ﬁrst` ~ `it's`",
        "# model <- 'y ~ z'\ny ~ x",
        "満足 =~ 問１ + サービス + می\u200cخواهم + हिन्दी + x²",
    ],
)
def test_sound_text_is_left_alone(text):
    assert read_model_text(text) == text


@pytest.mark.parametrize(
    "text",
    [
        "f\xa0=∼ a + −1∗b\r\ng <˜ ﬁt + e\u0301\r\n",
        "\ufefff ＝～\u3000ａ ＋ –１×b\vg <~ f\xadi\u200bt\u200d + é\r",
    ],
)
def test_pasted_text_is_cleaned(text):
    assert read_model_text(text) == MODEL


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("library(lavaan) # it's free\nd <- read.csv('~/d.csv')\nHS.model <- '", "'\nsem(m, d)"),
        ('m = "', '"  # done\nsubset(p, op == "=~")\nlm(\n y ~ x, d)'),
        ("model <- # the model\n  ‘", "’"),
        ("fit <- cfa('", "', data = d)"),
        ('model = """', '"""'),
        ("'", "'"),
        ("```r", "```"),
    ],
)
def test_a_script_around_the_model_is_blanked(before, after):
    body = "\n# Bollen's model\n" + MODEL
    expected = "\n" * before.count("\n") + body + "\n" * after.count("\n")
    assert read_model_text(before + body + after) == expected


def test_ambiguous_scripts_are_refused():
    with pytest.raises(ModelError, match="lines 1, 3"):
        read_model_text("m1 <- 'y ~ a'\n\nm2 <- 'y ~ b'")
    with pytest.raises(ModelError, match="Line 3 is outside"):
        read_model_text("m <- '\ny ~ a # the students'\nz ~ y\n'")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_files(tmp_path, encoding):
    path = write(tmp_path, MODEL.replace("\n", "\r\n"), "model.txt", encoding)
    assert read_model_text(path) == read_model_text(str(path)) == MODEL


def test_legacy_code_pages(tmp_path):
    assert read_model_text(write(tmp_path, "y ~ –1*x # é", "m", "cp1252")) == "y ~ -1*x # é"
    with pytest.warns(PacmWarning, match="Line 2"):
        assert read_model_text(write(tmp_path, MODEL, "m", "cp1252")) == MODEL
    assert read_model_text(write(tmp_path, "у ~ х", "m", "cp1251"), encoding="cp1251") == "у ~ х"


def test_a_missing_file_is_named(tmp_path):
    for source in (tmp_path / "nothing", "no-such-model.txt"):
        with pytest.raises(ModelError, match="There is no file"):
            read_model_text(source)


def test_escaped_quotes_in_a_script():
    assert read_model_text('m <- "y ~ \\"b\\"*x + z"') == 'y ~ "b"*x + z'
