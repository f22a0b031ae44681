import type { BorrowedClient } from '../borrow/borrowed-client.js'
import type { Protocol } from '../wire/pg-private.js'

/** `pg` copies a message again each time more of it arrives, so rows are kept well below one socket read. */
const ROW_BYTES = 32 * 1024
/** In binary COPY the first row follows a header. Each row starts with its count of columns, and a length. */
const HEADER_BYTES = 19
const ROW_PREFIX_BYTES = 6

/** Reads from a descriptor by binary COPY, which is the only way in which `pg` gives bytes without a text of them. */
export function copyBytes(client: BorrowedClient, descriptor: number, wanted: number): Promise<Buffer> {
  const text = `COPY (SELECT pg_catalog.loread(${descriptor}, least(${ROW_BYTES}, ${wanted} - place))
    FROM pg_catalog.generate_series(0, ${wanted - 1}, ${ROW_BYTES}) AS place) TO STDOUT (FORMAT binary)`
  const bytes = Buffer.allocUnsafeSlow(wanted)
  let length = 0
  let header = HEADER_BYTES
  return new Promise((resolve, reject) => {
    client.query({
      text,
      submit: (protocol: Protocol) => protocol.query(text),
      handleCopyData({ chunk }: { chunk: Buffer }): void {
        length += chunk.subarray(header + ROW_PREFIX_BYTES).copy(bytes, length)
        header = 0
      },
      handleCommandComplete(): void {},
      handleError: reject,
      // A part of the buffer would let the consumer reach the memory behind it.
      handleReadyForQuery: () => resolve(length === wanted ? bytes : Buffer.from(bytes.subarray(0, length))),
    })
  })
}
