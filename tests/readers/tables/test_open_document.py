import zipfile
from pathlib import Path

from consensus_bary.readers.tables.read import read_table

CONTENT = """<office:document-content xmlns:office="o" xmlns:table="t" xmlns:text="x"><office:body>
<office:spreadsheet><table:table table:name="Data">{}</table:table></office:spreadsheet>
</office:body></office:document-content>"""
TEXT = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
NUMBER = '<table:table-cell office:value-type="float" office:value="{}"/>'


def test_an_ods_file_is_read():
    rows = [TEXT.format("g") + TEXT.format("y"), *(TEXT.format(g) + NUMBER.format(1.5) for g in "ab")]
    with zipfile.ZipFile("t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", '<manifest:manifest xmlns:manifest="m"/>')
        cells = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        archive.writestr("content.xml", CONTENT.format(cells))
    assert read_table(Path("t.ods")).to_dict("list") == {"g": ["a", "b"], "y": [1.5, 1.5]}
