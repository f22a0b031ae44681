// Just enough of PostgreSQL's wire protocol for the proxy.

export interface Message {
  /** The type byte, as a letter. Empty for a client's opening packets, which have none. */
  type: string
  body: Buffer
  bytes: Buffer
}

export const CLIENT_MESSAGES: Record<string, string> = {
  B: 'Bind',
  C: 'Close',
  c: 'CopyDone',
  D: 'Describe',
  d: 'CopyData',
  E: 'Execute',
  f: 'CopyFail',
  H: 'Flush',
  P: 'Parse',
  Q: 'Query',
  S: 'Sync',
}

/** Makes a message. With an empty `type` it is an opening packet. */
export function build(type: string, content: string | Buffer): Message {
  const body = Buffer.from(content)
  const length = Buffer.alloc(4)
  length.writeInt32BE(4 + body.length)
  return { type, body, bytes: Buffer.concat([Buffer.from(type), length, body]) }
}

/** Cuts a byte stream into whole messages. */
export class Framer {
  #pending: Buffer = Buffer.alloc(0)

  push(chunk: Buffer): void {
    this.#pending = this.#pending.length > 0 ? Buffer.concat([this.#pending, chunk]) : chunk
  }

  next({ typed = true } = {}): Message | undefined {
    const start = typed ? 1 : 0
    if (this.#pending.length < start + 4) return undefined
    const end = start + Math.max(4, this.#pending.readInt32BE(start))
    if (this.#pending.length < end) return undefined
    const bytes = this.#pending.subarray(0, end)
    this.#pending = this.#pending.subarray(end)
    return { type: bytes.toString('latin1', 0, start), body: bytes.subarray(start + 4), bytes }
  }
}

/** Follows one connection's prepared statements and portals, to tell which SQL a message runs. */
export class StatementTracker {
  #prepared = new Map<string, string>()
  #portals = new Map<string, string>()

  /** The SQL that this message starts, if any. Fetching more from a portal starts nothing. */
  read({ type, body }: Message): string | undefined {
    if (!'QPBE'.includes(type)) return undefined
    const firstEnd = body.indexOf(0)
    const first = body.toString('utf8', 0, firstEnd)
    if (type === 'Q') return first
    if (type === 'E') {
      const text = this.#portals.get(first)
      this.#portals.delete(first)
      return text
    }
    const second = body.toString('utf8', firstEnd + 1, body.indexOf(0, firstEnd + 1))
    if (type === 'P') this.#prepared.set(first, second)
    else this.#portals.set(first, this.#prepared.get(second) ?? `(unknown statement ${second})`)
    return undefined
  }
}
