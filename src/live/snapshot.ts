/** The transactions that had ended at some moment: all below `xmax`, but for those that were `open`. */
export interface Snapshot {
  readonly xmax: number
  /** In rising order. */
  readonly open: readonly number[]
}

/** Reads a `pg_snapshot`. Transaction ids stay far below 2^53. */
export function parseSnapshot(text: string): Snapshot {
  const [, xmax, open] = text.split(':')
  return { xmax: Number(xmax), open: open ? open.split(',').map(Number) : [] }
}

export function snapshotText({ xmax, open }: Snapshot): string {
  return `${open[0] ?? xmax}:${xmax}:${open.join(',')}`
}

/** Whether every transaction that had ended in `earlier` had ended in `later`. */
export function includes(later: Snapshot, earlier: Snapshot): boolean {
  if (later.xmax < earlier.xmax) return false
  const stillOpen = new Set(earlier.open)
  return later.open.every((xid) => xid >= earlier.xmax || stillOpen.has(xid))
}

/**
 * SQL for the rows of the transactions that ended between two snapshots, which are given as SQL. It asks the
 * index for those transactions alone, so its cost grows neither with the table nor with an old transaction's
 * age. The OFFSET keeps the caller's conditions from leading the planner to another index.
 */
export function changesBetween(earlier: string, later: string): string {
  return `(
    SELECT * FROM pgambient.changes
    WHERE xid >= pg_snapshot_xmax(${earlier}) AND xid < pg_snapshot_xmax(${later})
      AND pg_visible_in_snapshot(xid, ${later})
    UNION ALL
    SELECT * FROM pgambient.changes WHERE xid = ANY (ARRAY(
      SELECT open FROM pg_snapshot_xip(${earlier}) open WHERE pg_visible_in_snapshot(open, ${later})))
    OFFSET 0)`
}

/** SQL that leaves out the marker of a writer that rolled back, since nothing of that writer was missed. */
export const NOT_ROLLED_BACK = `CASE WHEN op = 'w' THEN pg_xact_status(xid) IS DISTINCT FROM 'aborted' ELSE true END`
