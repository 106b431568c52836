"""A loss plus a penalty, on any design: one driver, and its named cases."""
