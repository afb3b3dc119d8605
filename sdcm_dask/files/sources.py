"""Open any user table as column names and partitions that tasks can read."""

import difflib
import os
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.files import in_memory
from sdcm_dask.files.arrow_files import ARROW_READERS, ArrowLayout, arrow_layout, stage_arrow
from sdcm_dask.files.categories import Categories, frame_categories
from sdcm_dask.files.column_names import is_carried, match
from sdcm_dask.files.csv import stage_text
from sdcm_dask.files.csv_dialect import TextLayout, text_layout
from sdcm_dask.files.excel import SheetLayout, sheet_layout, stage_sheet
from sdcm_dask.files.formats import file_format
from sdcm_dask.files.labelled.reader import READERS, LabelledLayout, labelled_layout, stage_labelled
from sdcm_dask.files.listing import PARQUET_SUFFIXES, data_files, require_header, share_header
from sdcm_dask.files.parquet import ParquetLayout, hive_values, is_row_index, parquet_layout
from sdcm_dask.files.partitions import Partition, corrupt_file, group_fragments
from sdcm_dask.files.staging import StagedFile
from sdcm_dask.findings import Findings
from sdcm_dask.options import TableOptions
from sdcm_dask.runtime import files
from sdcm_dask.runtime.tasks import Tasks
from sdcm_dask.wording import listed_headers, option

FileLayout = ParquetLayout | TextLayout | SheetLayout | LabelledLayout | ArrowLayout

_FILES_PER_TASK = 32


@dataclass(frozen=True)
class Source:
    """A table whose headers have been read. It stays in the calling process; tasks get its partitions."""

    title: str
    """What messages call it, such as `The node table accounts.csv`."""
    columns: list[str]
    layouts: Sequence[FileLayout] = ()
    root: str = ""
    frame: Any = None
    staged: Sequence[Partition] | None = None
    """Rows that take the place of the table's own, such as those up to a date. Messages still name the table."""
    more_categories: Categories = field(default_factory=dict)
    """Those among the columns that staged rows have from another table."""

    def is_untyped(self, column: str) -> bool:
        """Whether a column comes from text files or folder names, so that digits mean an integer."""
        return any(
            any(column in fragment.constants for fragment in layout.fragments)
            if isinstance(layout, ParquetLayout)
            else isinstance(layout, TextLayout | SheetLayout) or column in _constants(layout, self.root)
            for layout in self.layouts
        )

    @property
    def categories(self) -> Categories:
        if self.frame is not None:
            return self.more_categories | frame_categories(self.frame)
        typed = [one for one in self.layouts if isinstance(one, ParquetLayout | ArrowLayout)]
        return self.more_categories | {
            name: levels for layout in reversed(typed) for name, levels in layout.categories.items()
        }

    @property
    def delimiter(self) -> str | None:
        return next((layout.delimiter for layout in self.layouts if isinstance(layout, TextLayout)), None)

    @property
    def visible_columns(self) -> list[str]:
        return [name for name in self.columns if not is_row_index(name) and not is_carried(name)]

    def require(self, name: str, purpose: str) -> str:
        """As `find`, but raises `InputError`, with the closest header as a suggestion."""
        if (found := self.find(name)) is not None:
            return found
        close = difflib.get_close_matches(name, self.visible_columns, n=1)
        hint = f" Did you mean {listed_headers(close)}?" if close else ""
        raise InputError(
            f"{self.title} has no column {name!r}, named by {purpose}.{hint} Its columns are "
            f"{listed_headers(self.visible_columns)}."
        )

    def named(self, name: str | None, purpose: str, findings: Findings) -> str | None:
        """As `require`, for a name that may not be given, and with the error in `findings`."""
        with findings.collecting():
            return None if name is None else self.require(name, purpose)
        return None

    def all_named(self, names: Iterable[str], purpose: str, findings: Findings) -> dict[str, str]:
        """Each header that is `named`, with the name that it was given."""
        return {found: name for name in names if (found := self.named(name, purpose, findings))}

    def roles(self, options: TableOptions, roles: Iterable[str], findings: Findings) -> dict[str, Any]:
        """The header that each of these options names, or None."""
        return {role: self.named(getattr(options, role), option(role), findings) for role in roles}

    def find(self, name: str) -> str | None:
        """Return the column that matches a user's name, or None. `index` matches an unnamed pandas index."""
        found = match(name, self.columns)
        return found or (next(filter(is_row_index, self.columns), None) if name == "index" else None)

    def without_header(self) -> "Source":
        """Return a copy that reads the first row of each text file or sheet as an edge."""
        layouts = [one if isinstance(one, ParquetLayout) else one.without_header() for one in self.layouts]
        return replace(self, columns=_all_columns(layouts, self.root), layouts=layouts)

    def partitions(self, scratch: str, tasks: Tasks, findings: Findings) -> list[Partition]:
        """Split the table into partitions. Parquet is read in place; anything else is copied to `scratch`."""
        if self.staged is not None:
            return list(self.staged)
        prefix = f"{scratch}/{uuid.uuid4().hex[:12]}"
        if self.frame is not None:
            return group_fragments(in_memory.stage_frame(self.frame, prefix), len(self.columns))
        fragments = [
            fragment for one in self.layouts if isinstance(one, ParquetLayout) for fragment in one.fragments
        ]
        others = [one for one in self.layouts if not isinstance(one, ParquetLayout)]
        prefixes = [f"{prefix}-{i}" for i in range(len(others))]
        results = tasks.run_reading("read-text", _stage, others, prefixes)
        for layout, staged in zip(others, results, strict=True):
            constants = _constants(layout, self.root)
            fragments += [replace(fragment, constants=constants) for fragment in staged.fragments]
            for text in staged.notices:
                findings.notice(text)
            if staged.skipped_lines:
                findings.count("comment_and_header_lines", staged.skipped_lines)
        renamed = []
        absent: set[str] = set()
        for fragment in fragments:
            own_names = (*fragment.stored, *fragment.constants, *fragment.ranges)
            names = {name: match(name, self.columns) or name for name in own_names}
            renamed.append(fragment.renamed(names))
            absent |= set(self.visible_columns) - set(names.values())
        if absent:
            findings.notice(
                f"{self.title} has files without {listed_headers(sorted(absent), 5)}; those cells count as missing."
            )
        return group_fragments(renamed, len(self.columns))


def open_source(
    data: Any, role: str, tasks: Tasks, *, expected: Sequence[str] = (), header_optional: bool = False
) -> Source:
    """Open a file, folder, pattern, list of paths, or frame.

    `role` names it in messages. `expected` are column names that help to find the header below a title;
    the id comes first. `header_optional` marks an edge table, which may have no header.
    """
    if isinstance(data, Source):
        return data
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        roots = [files.resolve(path) for path in paths]
        found = [path for root in roots for path in data_files(root, role)]
        title = f"The {role} {os.fspath(paths[0])}" + (", ..." if len(paths) > 1 else "")
        root = _common_folder([*roots, *found])
        groups = [found[i : i + _FILES_PER_TASK] for i in range(0, len(found), _FILES_PER_TASK)]
        shared = {"root": root, "expected": tuple(expected), "optional": header_optional}
        results = tasks.run_reading("read-headers", _layouts, groups, **shared)
        layouts = [layout for group in results for layout in group if layout is not None]
        texts = [layout for layout in layouts if isinstance(layout, TextLayout)]
        if len(texts) == len(layouts):
            if not header_optional:
                require_header(texts, expected, title)
            layouts = list(share_header(texts, expected))
        source = Source(title, _all_columns(layouts, root), layouts, root)
        headers = [layout.columns for layout in layouts]
    elif (frame := in_memory.as_frame(data)) is not None:
        source = Source(f"The {role}", in_memory.frame_columns(frame), frame=frame)
        headers = [source.columns]
    else:
        raise InputError(
            f"The {role} is a {type(data).__name__}. Give the path of a file or folder, or a pandas or Dask "
            "DataFrame."
        )
    for names in headers:
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(
                f"{source.title} has more than one column named {listed_headers(twice)}. Rename them."
            )
    return source


def _common_folder(paths: Sequence[str]) -> str:
    """The deepest folder above all the paths, with its final slash."""
    levels = zip(*(path.split("/")[:-1] for path in paths), strict=False)
    return "".join(f"{names[0]}/" for names in takewhile(lambda names: len(set(names)) == 1, levels))


def _layouts(
    paths: Sequence[str], root: str, expected: Sequence[str], optional: bool
) -> list[FileLayout | None]:
    return [_layout(path, root, expected, optional) for path in paths]


def _layout(path: str, root: str, expected: Sequence[str], header_optional: bool) -> FileLayout | None:
    """Find one file's format and layout, mainly from its content. Returns None if it is empty."""
    format = file_format(path)
    named_parquet = path.lower().endswith(PARQUET_SUFFIXES)
    if format is None:
        if named_parquet and path.removeprefix(root).count("/") == 0:
            raise corrupt_file(path, "it has no bytes")
        return None
    if format in READERS:
        return labelled_layout(path, format, expected, header_optional)
    if format in ARROW_READERS:
        return arrow_layout(path, format)
    if format == "workbook":
        return sheet_layout(path, expected, header_optional)
    if format == "Parquet":
        return parquet_layout(path, root)
    layout = text_layout(path, expected, header_optional)
    if named_parquet and (layout is None or len(layout.columns) < 2):
        raise corrupt_file(path, "it does not start as a Parquet file does")
    return layout


def _constants(layout: FileLayout, root: str) -> dict[str, str | None]:
    """Return the columns that `name=value` folders add to a file that is not Parquet."""
    if isinstance(layout, ParquetLayout):
        return {}
    return {
        name: value for name, value in hive_values(layout.path, root).items() if name not in layout.columns
    }


def _all_columns(layouts: Sequence[FileLayout], root: str) -> list[str]:
    """The first file's columns, then those that only later files have. Files without rows come last."""
    used = [one for one in layouts if not isinstance(one, ParquetLayout) or one.fragments] or layouts
    columns: list[str] = []
    for names in dict.fromkeys((*layout.columns, *_constants(layout, root)) for layout in used):
        columns += [name for name in names if not match(name, columns)]
    return columns


def _stage(layout: TextLayout | SheetLayout | LabelledLayout | ArrowLayout, prefix: str) -> StagedFile:
    if isinstance(layout, ArrowLayout):
        return stage_arrow(layout, prefix)
    if isinstance(layout, LabelledLayout):
        return stage_labelled(layout, prefix)
    return stage_text(layout, prefix) if isinstance(layout, TextLayout) else stage_sheet(layout, prefix)
