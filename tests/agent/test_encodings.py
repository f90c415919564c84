import pytest

from agent.encodings import narrow_encoding, telling_part

HEADINGS = {
    "cp1252": ["Heure;Température;Débit à l'entrée", "Pression à vide", "Durchfluß m³/h", "Tryk på kedel", "T (°C)"],
    "cp1250": ["Teplota zpátečky", "Przepływ", "Idő;Előremenő hőmérséklet"],
    "cp1251": ["Дата;Давление", "Time,Т подачи (°C)"],  # noqa: RUF001
    "cp866": ["Время;Температура подачи;Расход"],
    "gbk": ["Time,炉膛温度", "Time,T1(℃)"],
    "big5": ["日期,冰水主機出水溫度"],
    "cp932": ["時刻,ボイラー出口温度,ﾎﾟﾝﾌﾟ電流"],
    "utf-8": ["Rücklauf", "温度"],
}


@pytest.mark.parametrize(("encoding", "text"), [(each, text) for each, texts in HEADINGS.items() for text in texts])
def test_a_few_headings_are_enough_to_find_their_encoding(encoding, text):
    data = text.encode(encoding)
    assert data.decode(narrow_encoding(telling_part(data))) == text
