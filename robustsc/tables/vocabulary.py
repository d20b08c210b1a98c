"""All the words that the reader knows, apart from the headings that each schema lists."""

import re
import unicodedata


def folded(text: str) -> str:
    """`text` in lower case, and without the accents of Latin letters."""
    parts = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFKC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", parts))


def words_of(text: object) -> list[str]:
    """The words and numbers of `text`, split at spaces, punctuation and camelCase capitals."""
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(text))))


def listing(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _by_synonym(**groups: str) -> dict[str, str]:
    """A dict from each keyword, and each of its space-separated synonyms, to that keyword."""
    return {word: name for name, words in groups.items() for word in (name, *words.split())}


# The words that multiply a number, with their factors. Only these words are trusted to rescale a
# user's numbers.
MULTIPLES = {"k": 1e3, "万": 1e4, "mn": 1e6, "bn": 1e9, "¢": 0.01, "cents": 0.01, "pence": 0.01}
_NUMERALS = {"thousand": 1e3, "lakh": 1e5, "million": 1e6, "crore": 1e7, "billion": 1e9}
MULTIPLES |= {word + ending: factor for word, factor in _NUMERALS.items() for ending in ("", "s")}
# Patterns of words that probably mean each multiple, but are too uncertain to apply. In a unit or
# in free text such a word is a fault, whose message proposes the multiple.
LIKE_MULTIPLES = {
    "thousands": r"m|mil|t|t(eur|chf|sek)|thou\w*|ths|tsd|tausend|tys|k(ilo)?ton\w*|тыс\w*|[千천]",
    "millions": r"m|mil|mmt|m(eur|usd|sek)|mill?io\w*|millon\w*|mil[hj][oõ]\w+|mio|mln|juta|млн",
    "billions": r"b|bln|mrd|mld|milliard\w*|млрд",
    "x100": r"hundreds?",
}
# Any word that may be a multiple, in many languages, including those for which a message can
# suggest no factor. Such a word is never applied, but makes the reader ask the user.
LIKE_A_MULTIPLE = re.compile(
    "|".join(LIKE_MULTIPLES.values()) + r"|mm|mill[ei]\w*|bill?i?on\w*|trill\w+|tuhat|tis|duizend"
    r"|migliaia|ribu|lacs?|cr|tens|tus[ei]n|doz|dozens?|paise|centavos|centimes|[仟百萬亿億만억]"
    r"|mils|milhares|miliar|nghin|trieu|trn|tn|bi[lo]?|cts?|paisa|penny|dz|lkh?|hun|kharab|myriads?"
    r"|kilo|mega|giga|scaled|multipl(es|ied)|divided|indexed|bps|permille|ppm|тис|ख|कर|[十백兆조‰÷]"
)

# The three-letter currency codes of ISO 4217.
CURRENCY_CODES = listing(
    "AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP "
    "BYN BZD CAD CDF CHF CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP "
    "GEL GHS GIP GMD GNF GTQ GYD HKD HNL HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR "
    "KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK "
    "MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RON RSD RUB RWF SAR "
    "SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SVC SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS "
    "UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XCG XOF XPF YER ZAR ZMW ZWG"
)
# The currencies that each sign or name may stand for.
_SIGNS = (
    "$=USD us$=USD c$=CAD ca$=CAD a$=AUD au$=AUD r$=BRL dollars=USD,CAD,AUD,NZD,SGD,HKD €=EUR "
    "euro=EUR euros=EUR £=GBP ¥=JPY,CNY yen=JPY 円=JPY rmb=CNY yuan=CNY 元=CNY ₹=INR ₽=RUB rp=IDR "
    "rs=INR,PKR,LKR,NPR rupees=INR,PKR,LKR,NPR kr=SEK,NOK,DKK,ISK zł=PLN kc=CZK"
)
CURRENCIES = {code.lower(): frozenset([code]) for code in CURRENCY_CODES}
CURRENCIES |= {k: frozenset(v.split(",")) for k, v in re.findall(r"(\S+)=(\S+)", _SIGNS)}

MASSES = _by_synonym(
    tonnes="t mt tonne ton tons 吨", kg="kgs kilograms", g="grams", lb="lbs", cwt=""
)
VOLUMES = _by_synonym(
    litres="l litre liter liters", hl="", m3="", gallons="gal gallon", barrels="bbl"
)
# Vehicles and consignments. A cost per load is seldom a cost per unit of demand.
LOADS = _by_synonym(
    containers="container teu",
    trucks="truck truckload truckloads vehicle load loads",
    shipments="shipment trip trips order delivery batch lot",
)
PACKS = _by_synonym(pallets="pallet", cases="case", boxes="box carton cartons")
PIECES = _by_synonym(units="unit pc pcs piece pieces ea each item items")
AMOUNTS = MASSES | VOLUMES | LOADS | PACKS | PIECES
TIMES = _by_synonym(
    year="years yr yrs y annum",
    quarter="quarters qtr",
    month="months mo",
    week="weeks wk wks",
    day="days d",
    shift="shifts",
    hour="hours h hr hrs",
    minute="minutes min mins",
    second="seconds s sec",
)
FREQUENCIES = {"annual": "year", "annually": "year", "daily": "day", "pcm": "month"}
FREQUENCIES |= {f"{time}ly": time for time in ("year", "quarter", "month", "week", "hour")}
DISTANCES = _by_synonym(km="kms kilometre kilometres kilometer kilometers", mile="miles mi")
# Words that may stand in a unit and change nothing.
FILLERS = listing("in of us x as typed 1 period periods count degrees deg share fraction optional")

# The labels of a row or column of totals.
TOTALS = re.compile(r"(grand |sub ?-?)?totals?|sum|summe|gesamt|totale|totaal|итого|[合总總]计")
AVERAGES = listing("average avg mean median")

# Headings of columns that are plainly not input and may be skipped, without case, spaces or
# punctuation. Some count only under a condition: an address must stand over text, and row numbers
# must be distinct integers. `unused.is_remark` makes these tests.
NOTES = listing("note notes comment comments remark remarks description")
ADDRESSES = listing("address street city phone email")
LABELS = listing("name id code zip zipcode postcode postalcode")
ROW_NUMBERS = listing("no nr number row index unnamed0")
# Names of sheets and files that are plainly not input: prose, and the `OUTPUTS` of our commands.
PROSE_SHEETS = NOTES | listing("guide readme about cover legend instructions license licence")
OUTPUTS = listing("results design sweep frontier stress comparison")
