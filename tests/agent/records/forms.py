"""Writes one random table as some logger might: each choice is made apart from the others."""

import csv
import gzip
import io
import random
from dataclasses import dataclass
from datetime import datetime, timedelta
from math import nan

# Code page, then the headings for time, tag and value, then three tags.
LANGUAGES = [
    ("cp1252", "Timestamp", "entity_id", "state", ["Jacket temp", "Feed flow", "Head pressure"]),
    ("cp1252", "Zeitpunkt", "Messstelle", "Messwert", ["Rücklauf", "Außentemperatur", "Öldruck"]),
    ("cp1252", "Horodatage", "Capteur", "Mesure", ["Température d'entrée", "Débit", "Pression à vide"]),
    ("cp1250", "Okamžik", "Veličina", "Hodnota", ["Teplota přívodu", "Průtok vody", "Tlak páry"]),
    ("cp1251", "Метка времени", "Параметр", "Значение", ["Температура подачи", "Расход воды", "Давление пара"]),
    ("gbk", "采集时间", "测点", "数值", ["炉膛温度", "给水流量", "蒸汽压力"]),
    ("big5", "記錄時間", "測點", "數值", ["爐膛溫度", "給水流量", "蒸汽壓力"]),
    ("cp932", "記録日時", "項目", "測定値", ["炉内温度", "給水流量", "ボイラー圧力"]),
    ("cp949", "수집 시각", "항목", "측정값", ["보일러 온도", "급수 유량", "증기 압력"]),
]
# A format to state in the heading, if the dates need it, and the cells of one time.
TIMES = [
    ("", lambda t: [f"{t:%Y-%m-%dT%H:%M:%S}Z"]),
    ("", lambda t: [f"{t.year}/{t.month}/{t.day} {t.hour}:{t:%M:%S}"]),
    ("", lambda t: [f"{t:%d-%b-%y %I:%M:%S %p} UTC"]),
    ("", lambda t: [f"{t:%d.%m.%Y}", f"{t:%H:%M:%S}"]),
    ("", lambda t: [f"{(t - datetime(1970, 1, 1)).total_seconds():.0f}"]),
    ("dd/MM/yyyy hh:mm:ss tt", lambda t: [f"{t:%d/%m/%Y %I:%M:%S %p}"]),
    ("MM/DD/YYYY HH:mm:ss", lambda t: [f"{t:%m/%d/%Y %H:%M:%S}"]),
]
EASTERN_TIMES = {
    "gbk": lambda t: [f"{t.year}/{t.month}/{t.day} 星期{'一二三四五六日'[t.weekday()]} {_half(t, '上午', '下午')}"],
    "big5": lambda t: [f"{t.year}/{t.month}/{t.day} {_half(t, '上午', '下午')}"],
    "cp932": lambda t: [f"{t.year}年{t.month}月{t.day}日 {t.hour}時{t:%M}分{t:%S}秒"],
    "cp949": lambda t: [f"{t:%Y-%m-%d} {_half(t, '오전', '오후')}"],
}
STATES = [("UnOccupied", "Occupied"), ("OFF", "ON"), ("Unlocked", "Locked")]


def _half(t, morning, afternoon):
    return f"{afternoon if t.hour >= 12 else morning} {t.hour % 12 or 12}:{t:%M:%S}"


@dataclass
class Written:
    content: bytes
    text: str
    samples: dict  # by tag: (time, value), NaN where bad


def write(seed):
    return _Logger(random.Random(seed)).export()


class _Logger:
    def __init__(self, rng):
        self.rng, pick = rng, rng.choice
        self.code_page, self.time_name, self.tag_name, self.value_name, self.tags = pick(LANGUAGES)
        self.separator = pick(",;\t")
        self.mark = "." if self.separator == "," else pick(".,")
        self.layout = pick([self.wide, self.wide, self.keyed, self.channels, self.long, self.long, self.indexed])
        self.start = datetime(2024, 3, rng.randint(1, 12), rng.randint(0, 20))
        self.format, self.time = pick(TIMES)
        if self.code_page in EASTERN_TIMES and rng.random() < 0.5:
            self.format, self.time = "", EASTERN_TIMES[self.code_page]
        self.signed, self.braces, self.states = (rng.random() < 0.25 for _ in range(3))
        self.states = self.states and pick(STATES)
        self.above, self.samples = [], {}

    def export(self):
        rng, text = self.rng, io.StringIO()
        self.above = self.preamble()
        rows = self.layout()
        footer = rng.choice([[], [], [[], ["End of report"]]])
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        writer = csv.writer(text, delimiter=self.separator, quoting=quoting, lineterminator=rng.choice(["\n", "\r\n"]))
        writer.writerows(self.above + rows + footer)
        content = text.getvalue().encode(rng.choice([self.code_page, self.code_page, "utf-8", "utf-8-sig", "utf-16"]))
        return Written(gzip.compress(content) if rng.random() < 0.2 else content, text.getvalue(), self.samples)

    def preamble(self):
        facts = [["Model", "GL240"], ["Start time", "2024-03-01", "06:00:00"], ["Points", "20"], ["Date", "2024/03/01"]]
        facts += [["Operator", "Shift B"], ["Trend report"], ["Channel", "Range", "Filter", "Span"], []]
        length = self.rng.choice([0, 0, 1, 4, 8, 300])
        return [self.rng.choice(facts) if i < 8 else [f"Setting {i}", "on"] for i in range(length)]

    def time_names(self):
        if len(self.time(self.start)) == 2:
            return ["Date", "Time"]
        if self.time(self.start)[0].isdecimal():
            return ["timestamp"]
        return [self.rng.choice([self.format, f"{self.time_name} ({self.format})"]) if self.format else self.time_name]

    def cells(self, tag, own_clock):
        """Each sample's time, and its value as written."""
        rng, place = self.rng, self.tags.index(tag)
        step, first = (60 * rng.choice([1, 2, 5]), 7 * place) if own_clock else (600, 0)
        self.samples[tag], cells = [], []
        for i in range(rng.randint(20, 40) if own_clock else 24):
            time, value = self.start + timedelta(seconds=first + i * step), round(rng.gauss(40 * place - 3, 3), 2)
            cell = f"{'-+'[value >= 0]} {abs(value):5.2f}" if self.signed else f"{value:.2f}"
            cell = cell.replace(".", self.mark)
            if self.states and place == 2:
                value = float(i // 3 % 2)
                cell = self.states[int(value)]
            elif self.braces:
                value, cell = (nan, "0 {fault}") if i % 7 == 3 else (value, cell + " {ok}")
            elif i % 11 == 5:
                value, cell = (
                    nan,
                    rng.choice(["Bad", "unavailable", "+++++++", "999999999", "-9999", f"-9{self.mark}9E+37"]),
                )
            self.samples[tag].append((time, value))
            cells.append((self.time(time), cell))
        return cells

    def wide(self, names=None):
        times, columns = self.time_names(), [self.cells(tag, False) for tag in self.tags]
        header, blank = [times + (names or self.tags)], [""] * len(times)
        if self.rng.random() < 0.3:
            header.append([*blank, "[degC]", "[l/h]", "[bar]"])
        if self.rng.random() < 0.3:
            header.insert(0, blank + ["Logger 7"] * 3)
        if len(header) == 3:
            header.insert(2, blank + ["Analog"] * 3)
        return header + [row[0][0] + [cell for _, cell in row] for row in zip(*columns, strict=True)]

    def keyed(self):
        self.above += [*([f"Point_{i}:", tag, "", "10 minutes"] for i, tag in enumerate(self.tags, 1)), []]
        return self.wide([f"Point_{i}" for i in (1, 2, 3)])

    def channels(self):
        times, columns = self.time_names(), [self.cells(tag, True) for tag in self.tags]
        rows = [[cell for tag in self.tags for cell in (*times, tag)]]
        for i in range(max(map(len, columns))):
            samples = [column[i] if i < len(column) else ([""] * len(times), "") for column in columns]
            rows.append([cell for time, value in samples for cell in (*time, value)])
        return rows

    def long(self, labels=None, tag_name=None):
        own_clock, order = self.rng.random() < 0.6, self.rng.sample(range(3), 3)
        rows = []
        for tag, label in zip(self.tags, labels or self.tags, strict=True):
            cells = self.cells(tag, own_clock)
            rows += [
                (t, (time, [label], [cell])) for (time, cell), (t, _) in zip(cells, self.samples[tag], strict=True)
            ]
        if self.rng.random() < 0.5:
            rows.sort(key=lambda row: row[0])
        header = (self.time_names(), [tag_name or self.tag_name], [self.value_name])
        return [[cell for i in order for cell in parts[i]] for parts in (header, *(parts for _, parts in rows))]

    def indexed(self):
        self.above += [["Tagname", "Index"], *([tag, str(i)] for i, tag in enumerate(self.tags))]
        return self.long(["0", "1", "2"], "TagIndex")
