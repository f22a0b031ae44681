import { hash } from 'node:crypto'
import type { Snapshot } from './snapshot.js'

/** How far a subscriber has read. Users store its text, so a change to that text needs a new VERSION. */
export interface Position {
  readonly epoch: string
  /** The changes of every transaction that had ended in this snapshot have been read. */
  readonly seen: Snapshot
  /** Of the transactions that ended between `seen` and `until`, so have the changes up to this id. */
  readonly partly?: { readonly until: Snapshot; readonly id: number } | undefined
}

const VERSION = '1'
const SNAPSHOT = String.raw`\d{1,15}(?:-\d{1,15})*`
const POSITION = new RegExp(
  String.raw`^(${VERSION}\.([0-9a-f]{12})\.(${SNAPSHOT})(?:\.(${SNAPSHOT})\.(\d{1,15}))?)\.([0-9a-f]{8})$`,
)

/** A position that was cut short or mistyped could otherwise be read as another, and skip changes. */
function checksum(text: string): string {
  return hash('sha256', text).slice(0, 8)
}

/** Every change of a page has the same two snapshots in its position. */
const written = new WeakMap<Snapshot, string>()

/** `xmax`, and how far below it each open transaction is. */
function write(snapshot: Snapshot): string {
  const { xmax, open } = snapshot
  if (!written.has(snapshot)) written.set(snapshot, [xmax, ...open.map((xid) => xmax - xid)].join('-'))
  return written.get(snapshot)!
}

function read(text: string): Snapshot {
  const [xmax, ...distances] = text.split('-').map(Number) as [number, ...number[]]
  return { xmax, open: distances.map((distance) => xmax - distance) }
}

/** `version.epoch.seen[.until.id].checksum`, which needs no escaping in a URL or a header. */
export function formatPosition({ epoch, seen, partly }: Position): string {
  const text = `${VERSION}.${epoch}.${write(seen)}${partly ? `.${write(partly.until)}.${partly.id}` : ''}`
  return `${text}.${checksum(text)}`
}

export function parsePosition(given: string): Position {
  const [, text, epoch, seen, until, id, sum] = POSITION.exec(given) ?? []
  if (text === undefined || sum !== checksum(text)) {
    const version = /^(\d{1,4})\.[0-9a-f]{12}\./.exec(given)?.[1] ?? VERSION
    throw new TypeError(
      version === VERSION
        ? 'watch: option "after" is malformed. It must be the whole position of a change, a gap or a subscription.'
        : `watch: option "after" is a position of version ${version}, and this release reads version ${VERSION}.`,
    )
  }
  const partly = until === undefined ? undefined : { until: read(until), id: Number(id) }
  return { epoch: epoch!, seen: read(seen!), partly }
}
