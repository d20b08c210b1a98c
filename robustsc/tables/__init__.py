"""The only code that parses users' files. One declared schema drives reading, checks and docs."""

from robustsc._files import write_text
from robustsc.tables.dataset import Dataset
from robustsc.tables.faults import Fault, InputError, InputWarning
from robustsc.tables.files.writing import write_csv, write_workbook
from robustsc.tables.schema import Column, Table

__all__ = [
    "Column",
    "Dataset",
    "Fault",
    "InputError",
    "InputWarning",
    "Table",
    "write_csv",
    "write_text",
    "write_workbook",
]
