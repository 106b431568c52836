"""The results of a comparison so far, whether they were just computed or read from a store."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreg.studies._entries import Entry
from jaxreg.studies._fingerprint import agree
from jaxreg.studies._pieces import Piece, Stamp, Store


class Account(NamedTuple):
    """One entry's results, with a row for each of its settings and a column for each replicate.

    Attributes:
        method: The method's position among all.
        values: (settings, replicates, metrics).
        done: Which fits have results.
        doubted: Which stored fits must be run again, to show that nothing has changed.
    """

    entry: Entry
    method: int
    stamp: Stamp
    values: np.ndarray
    solved: np.ndarray
    done: np.ndarray
    doubted: np.ndarray

    @classmethod
    def open(cls, entry: Entry, method: int, stamp: Stamp, replicates: int) -> "Account":
        shape = len(entry.settings), replicates
        values = np.full((*shape, len(stamp.metrics)), np.nan)
        return cls(entry, method, stamp, values, *np.zeros((3, *shape), bool))

    def record(self, piece: Piece) -> None:
        """Takes in results that have this account's own stamp."""
        fits = piece.settings, piece.replicates
        self.values[fits], self.solved[fits], self.done[fits] = piece.values, piece.solved, True

    def confirm(self, piece: Piece, store: Store) -> None:
        """Raises unless fits that were run again gave what was stored."""
        settings = list(self.stamp.generators)
        for own, replicate, values in zip(*piece[1:4], strict=True):
            if not agree(values, self.values[own, replicate]):
                reason = f"replicate {replicate} now gives other results"
                raise _refusal(store, self.stamp, settings[own], reason)


def restore(accounts: Sequence[Account], store: Store) -> None:
    """Fills the accounts from the store. Raises for a piece that a changed function made."""
    homes = {
        (account.stamp.key, account.stamp.method, setting): (account, own)
        for account in accounts
        for own, setting in enumerate(account.stamp.generators)
    }
    sampled: set[tuple[str, ...]] = set()
    for piece in store:
        stored = piece.stamp
        for position, setting in enumerate(stored.generators):
            if (stored.key, stored.method, setting) not in homes:
                continue
            account, own = homes[stored.key, stored.method, setting]
            stamp = account.stamp
            if reason := stamp.difference(stored, setting):
                raise _refusal(store, stamp, setting, reason)
            rows = (piece.settings == position) & (piece.replicates < account.done.shape[1])
            if not (rows.any() and stamp.metrics.keys() <= stored.metrics.keys()):
                continue
            columns = [list(stored.metrics).index(name) for name in stamp.metrics]
            replicates, values = piece.replicates[rows], piece.values[rows][:, columns]
            fresh = ~account.done[own, replicates]
            account.record(
                Piece(
                    stamp,
                    np.array(own),
                    replicates[fresh],
                    values[fresh],
                    piece.solved[rows][fresh],
                )
            )
            origin = stored.method, setting, stored.tracer, stored.program
            unseen = stamp.tracer != stored.tracer or account.entry.opaque
            if unseen and fresh.any() and origin not in sampled:
                sampled.add(origin)
                account.doubted[own, replicates[fresh][0]] = True


def _refusal(store: Store, stamp: Stamp, setting: str, reason: str) -> ValueError:
    return ValueError(
        f"store {store.folder} holds results of {stamp.method!r} at {setting} that cannot be mixed "
        f"with this call's: {reason}. Undo the change, give the method another name, or name "
        "another folder."
    )
