from support.radio import virtual  # noqa: F401
