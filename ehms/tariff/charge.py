"""What all parts of the bill have in common."""

from ehms.plugin.asset import Asset, Stage


class Charge(Asset):
    kind = "charge"
    stage = Stage.TARIFF

    def __init__(self, line: str) -> None:
        """`line` is its name on the bill."""
        super().__init__(f"tariff.{line}")
        self.line = line
