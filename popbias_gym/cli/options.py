"""Reading the options that hold lists, which may be given with commas or more than once."""

Names = list[str] | None


def split_names(values: Names) -> list[str]:
    """The names in `--option A,B --option C`."""
    return [name.strip() for value in values or [] for name in value.split(",") if name.strip()]


def column_mapping(values: Names) -> dict[str, str | int | None] | None:
    """`--columns` as `columns=`: ROLE=NAME, ROLE=POSITION, or ROLE= for no such column."""
    mapping: dict[str, str | int | None] = {}
    for pair in split_names(values):
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not equals or role in mapping:
            raise ValueError(f"--columns {pair}: write ROLE=NAME once for each, as in item=sku")
        mapping[role] = int(name) if name.isdecimal() else name or None
    return mapping or None
