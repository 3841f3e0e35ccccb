import gzip
import pickle

import pytest

from consensus_bary.core import ConsensusBaryWarning, InputError
from consensus_bary.readers.tables.read import read_table
from consensus_bary.readers.text import read_text

TEXT = "// Zürich, 20 °C\nreal x;\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_encoding_gives_the_same_text(save, encoding, line_end, pack):
    assert read_text(save(pack(TEXT.replace("\n", line_end).encode(encoding)))) == TEXT


def test_a_windows_letter_late_in_a_utf8_file_is_refused(save):
    with pytest.raises(InputError, match=r"not UTF-8 text.*--encoding"):
        read_text(save("Zürich\n".encode() * 200 + "café".encode("cp1252")))


@pytest.mark.parametrize(
    ("labels", "encoding"),
    [
        (["Wrocław", "Łódź"], "cp1250"),
        (["ウェブ", "メール"], "shift_jis"),
        (["男", "女"], "gbk"),
        (["да", "нет"], "Windows-1251"),
        (["Zürich", "Besançon"], "cp850"),
    ],
)
def test_another_code_page_is_pointed_out_until_it_is_named(save, labels, encoding):
    path = save("y,city\n1,{}\n2,{}\n".format(*labels).encode(encoding))
    with pytest.raises((ConsensusBaryWarning, InputError), match="--encoding"):
        read_table(path)
    assert read_table(path, encoding=encoding)["city"].tolist() == labels


@pytest.mark.parametrize("offset", range(-3, 3))
def test_a_first_accent_is_found_at_the_edge_of_a_block(save, offset):
    text = "a" * (2**20 + offset) + "é€" * 200
    assert read_text(save(text)) == text
    with pytest.warns(ConsensusBaryWarning, match="read as Windows-1252"):
        assert read_text(save(text.encode("cp1252"))) == text


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("klingon", "not a known"), ("zip", "not a known"), ("", "not a known"), ("utf8", "not UTF-8 text")],
)
def test_an_encoding_that_does_not_fit_is_refused(save, encoding, message):
    with pytest.raises(InputError, match=message):
        read_table(save("y,city\n1,Łódź\n".encode("cp1250")), encoding=encoding)


WESTERN = (
    "informação AÇÃO créée Größe pää Jyväskylä Þórður þú à É Å Ærø Œuvre Šiauliai l’été d’à «à» “é” „Größe“ "
    "‚ja‘ ¿Qué? ¡Sí! °C µg/m³ m²s µm² €€€ £ ½ 1º nº ±3 Nestlé® a×b été… — «\u00a0où\u00a0» col·legi 5‰"
)


@pytest.mark.parametrize("word", [*WESTERN.split(" "), "Größe;Übergewicht", "España"])
def test_western_text_is_exact_in_utf8_and_in_windows_1252(save, word):
    text = f"{word},1.5\n" * 50
    assert read_text(save(text)) == text
    with pytest.warns(ConsensusBaryWarning, match=r"read as Windows-1252.*--encoding"):
        assert read_text(save(text.encode("cp1252"))) == text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04rest", "Excel"),
        (pickle.dumps([1]), "pickle"),
        (gzip.compress(TEXT.encode())[:-9], "incomplete gzip"),
        (TEXT.encode("utf-16")[:-1], "not text in Unicode"),
        (bytes(range(256)), "is not text"),
    ],
    ids=["workbook", "pickle", "gzip", "utf-16", "binary"],
)
def test_what_is_not_text_is_named(save, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(save(content))


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "does not exist"), ("", "folder"), ("x" * 300, "cannot be")]
)
def test_a_path_that_is_no_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name)


def test_no_permission(save, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    path = save(TEXT)
    # File modes do not bind root, who often runs the tests.
    monkeypatch.setattr(type(path), "open", refuse)
    with pytest.raises(InputError, match="Permission denied"):
        read_text(path)
