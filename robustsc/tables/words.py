"""The words that the reader understands, in lower case and without accents."""

import re
import unicodedata


def folded(text: str) -> str:
    """In lower case, and without the accents of Latin letters."""
    parts = unicodedata.normalize("NFKD", text.casefold())
    return unicodedata.normalize("NFKC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", parts))


def words_of(text: object) -> list[str]:
    """Split at spaces, punctuation, digits and the capitals of camelCase."""
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(text))))


def listing(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _meaning(groups: dict[str, str]) -> dict[str, str]:
    return {word: name for name, words in groups.items() for word in (name, *words.split())}


MULTIPLES = {
    word: factor
    for factor, words in {
        1e1: "tens 十",
        1e2: "hundred hundreds 百 백",
        1e3: "k thousand thousands thous thou ths tsd tausend millier milliers migliaia milhares "
        "duizend tusen tys tis ribu nghin тыс тис тысяч 千 仟 천",
        1e4: "万 萬 만",
        1e5: "lakh lakhs lac lacs लाख",
        1e6: "million millions mn mln mio millionen millones milhoes milioni miljoen juta "
        "trieu млн",
        1e7: "crore crores cr करोड़",
        1e8: "亿 億 억",
        1e9: "billion billions bn bln mrd mld milliard milliards milliarden miliar млрд",
        1e12: "trillion trillions trn",
    }.items()
    for word in words.split()
}
# Hundredths of a currency.
CENTS = listing("cent cents ct cts c ¢ pence penny p paise paisa centimes centavos")
# Each is another multiple in another trade or language, or is a multiple only sometimes.
AMBIGUOUS = listing(
    "m lk lkh hun mill mil mils mille mila "
    "b bi bil bio billionen billones bin tn g doz dozen dozens dz gross "
    "grosses grand arab kharab wan yi oku man myriad myriads scaled multiplied divided multiples "
    "indexed bps permille ppm kilo mega giga milli sen fen 分 角 兆 조 打 ‰ ÷"
)
# These are multiples only where they stand alone or beside a currency.
ALSO_WORDS = listing("mill lac thou tis bin man gross grand mega kilo sen penny cent arab")
# A longer word that starts like this may be a multiple, in some language or spelling.
MULTIPLE_STEMS = re.compile(
    r"mil[^ek]|mile[ns].|mlj|mili|bil[lijyh][iajoõ]|bil[ijyh]|tril|thou|taus|tus[ei]|tuha|tukst|tys"
    r"|tis[iu]|duiz|ezer|hilj|xil|hund|hond|cient|centa|cente|centin|doze|douz|doce|dutz|lakh|cror"
    r"|karo|koti|haz[ae]r|rib[u]|jut[a]|ngan|laks|mega|giga|kilo(?!g|m|s$)|тыс|тис|хил|мил|мільй|сот"
)

_DOLLARS = "USD CAD AUD NZD SGD HKD TWD"
_CODES = (
    "USD EUR GBP JPY CNY CHF INR CAD AUD BRL SEK NOK DKK PLN MXN NZD SGD HKD TWD KRW IDR MYR THB "
    "VND PHP PKR LKR NPR BDT AED SAR QAR KWD ILS TRY RUB UAH KZT CZK HUF RON BGN ISK ZAR NGN KES "
    "EGP MAD GHS ARS CLP COP PEN UYU IRR"
)
# The currencies that each sign or name may stand for.
CURRENCIES = {code.lower(): frozenset([code]) for code in _CODES.split()} | {
    word: listing(codes)
    for codes, words in {
        "USD": "$ us$",
        _DOLLARS: "dollar dollars",
        "CAD": "c$ ca$",
        "AUD": "a$ au$",
        "SGD": "s$",
        "HKD": "hk$",
        "NZD": "nz$",
        "BRL": "r$ reais",
        "EUR": "€ euro euros",
        "GBP": "£ sterling",
        "JPY CNY": "¥",
        "JPY": "yen 円",
        "CNY": "rmb yuan 元",
        "INR": "₹",
        "INR PKR LKR NPR": "rs rupee rupees ₨",
        "IDR": "rp rupiah",
        "KRW": "₩ won 원",
        "RUB": "₽ руб rubles roubles",
        "UAH": "₴ грн",
        "PLN": "zł zl zloty",
        "SEK NOK DKK ISK": "kr kronor kroner",
        "MXN ARS CLP COP PHP UYU": "peso pesos",
        "PHP": "₱",
        "VND": "₫ dong",
        "TRY": "₺ tl lira",
        "NGN": "₦ naira",
        "ILS": "₪",
        "THB": "฿ baht",
        "MYR": "rm ringgit",
        "CZK": "kc",
        "ZAR": "rand",
    }.items()
    for word in words.split()
}

MASSES = _meaning(
    {
        "tonnes": "t tonne ton tons tonnen toneladas mt tpa tpy т тонн 吨 噸",
        "kg": "kgs kilogram kilograms kilogramme kilogrammes kilos кг",
        "grams": "gram gramme grammes",
        "lb": "lbs pound pounds",
        "cwt": "hundredweight",
        "quintals": "quintal qtl",
        "oz": "ounce ounces",
    }
)
VOLUMES = _meaning(
    {
        "litres": "l litre liter liters ltr л",
        "hl": "hectolitres hectoliters",
        "ml": "millilitres milliliters",
        "m3": "cbm kl",
        "gallons": "gal gallon",
        "barrels": "bbl barrel",
    }
)
# A cost for one of these is seldom a cost for one unit of demand.
LOADS = _meaning(
    {
        "containers": "container teu feu",
        "trucks": "truck truckload truckloads ftl lorry vehicle load loads",
        "shipments": "shipment trip trips order delivery",
    }
)
PACKS = _meaning({"pallets": "pallet plt pal", "cases": "case", "boxes": "box carton cartons ctn"})
PIECES = _meaning({"units": "unit u pc pcs piece pieces ea each item items stk stuck шт"})
AMOUNTS = MASSES | VOLUMES | LOADS | PACKS | PIECES
PERIODS = _meaning(
    {
        "year": "years yr yrs y a annum annual annually yearly pa jahr an ano год 年",
        "quarter": "quarters quarterly qtr",
        "month": "months mo mth monthly monat mois mes 月",
        "week": "weeks wk wks weekly",
        "day": "days d daily 日 天",
        "hour": "hours h hr hrs hourly",
        "minute": "minutes mins",
    }
)
DISTANCES = _meaning(
    {
        "km": "kms kilometre kilometres kilometer kilometers км",
        "mile": "miles mi",
        "metre": "metres meter meters",
    }
)
PER = listing("/ per pro par por je за 每")
# Words too short to pass as remarks by their length, or that only look like a multiple.
REMARKS = listing(
    "of the and or to at by for on as is if no not all any one new old net max min avg est inc ex "
    "exc vat gst tax fob cif ddp dap exw fca ltl fcl lcl sku uom qty no nr num nos see ref rev ver "
    "fy cy ytd ltm ttm q h v e f n s w us uk eu dc hub way out off raw dry wet air sea van bag "
    "kit set car can keg bu sq ft cu m2 ft2 ft3 sqm kwh mwh gwh kw mw co2 deg de del en des du x "
    "jan feb mar apr may jun jul aug sep oct nov dec sd std var low mid top fee pay per use cap "
    "erp sap wms tms tbc tbd our own now due end mix fix run lot day ca incl excl center centers "
    "centre centres central military"
)

TOTALS = re.compile(
    r"(grand |sub ?-?)?totals?|sum|summe|gesamt(summe)?|totale|totaal|suma|somme|razem|итого|всего"
    r"|[合总總小][计計]"
)
AVERAGES = re.compile(r"average|avg|mean|median")

# Of a column or sheet, these say that it is no input, whatever else its name says.
NEVER_INPUT = listing(
    "id ids code codes zip postcode phone tel fax note notes comment comments remark remarks ref "
    "old previous prior former actual backup copy archive draft check readme summary result "
    "results report log changelog utilisation utilization unnamed"
)
NEVER_PHRASES = re.compile(r"last (year|month|quarter|week)|cost cent(re|er)")
# And these, unless it also names something that is.
SELDOM_INPUT = listing(
    "population pop inhabitants residents households people employees employee staff headcount "
    "workers fte area sqft sqm sq acres hectares floor floors elevation altitude height year years "
    "built opened founded established since age date updated version rank ranking rating score "
    "stars priority index no nr num number row line seq sequence sort "
    "pin postal reference vendor supplier customer plant company sap shifts revenue "
    "turnover count all key region zone "
    "district territory state country county city fips tier class category group segment cluster "
    "docks doors bays parking gdp income density temperature rainfall timezone distance dist km "
    "kms mile miles mileage time transit lead days day hours hrs weeks duration co2 emissions "
    "carbon total sum share account contact extension manager owner store gln duns"
)
MONEY = listing(
    "cost costs price prices fee fees charge charges tariff tariffs duty duties toll tolls tax "
    "surcharge freight rent lease opex capex overhead overheads investment penalty discount rebate "
    "margin cogs labour labor handling kosten cout couts costo costos coste custo"
)
LEAST = listing("min minimum least moq")
