"""`gridreflex study relaxation`."""

from dataclasses import asdict
from typing import Annotated

import typer

from gridreflex.cli.output import JsonFlag, print_json, print_table


def relaxation(
    sample: Annotated[bool, typer.Option("--sample", help="Solve IEEE 30 alone.")] = False,
    json: JsonFlag = False,
) -> None:
    """The least L-index by semidefinite relaxation, beside IPOPT and Pedersen's Table B.1."""
    from gridreflex.studies import relaxation as study

    cases = [study.compare(case) for case in list(study.CASES)[: 1 if sample else None]]
    table = study.table_b1()
    if json:
        print_json({"cases": list(map(asdict, cases)), "table_b1": list(map(asdict, table))})
        return
    print_table(
        [
            *("case", "load", "before", "relaxation", "IPOPT", "bound"),
            *("gap %", "rank", "recovered", "CPU s", "IPOPT's"),
        ],
        (
            [
                *(c.case, f"{c.load_scale:.2f}"),
                *(f"{x:.5f}" for x in (c.l_index_before, c.l_index, c.ipopt_l_index, c.bound)),
                *(f"{c.gap_pct:.2f}", c.rank, "yes" if c.recovered else "no"),
                *(f"{c.solve_s:.2f}", f"{c.ipopt_s:.2f}"),
            ]
            for c in cases
        ),
        "The largest L-index",
    )
    print_table(
        ["dispatch", "Vmax pu", "L-index", "Table B.1", "voltage pu", "Table B.1"],
        (
            [
                *(row.dispatch, f"{row.vmax_pu:.2f}"),
                *(f"{row.l_index:.4f}", f"{row.paper_l_index:.4f}"),
                *(f"{row.vm_pu:.3f}", f"{row.paper_vm_pu:.2f}"),
            ]
            for row in table
        ),
        f"IEEE 30 at 125% load: {study.BUS} after the loss of {study.OUTAGE}",
    )
