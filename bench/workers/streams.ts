import { Readable, Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import pg from 'pg'
import copyStreams from 'pg-copy-streams'
import QueryStream from 'pg-query-stream'
import { serve, url } from './serve.js'

interface Streams {
  cursor(text: string): AsyncIterable<unknown>
  copyFrom(text: string): Writable
  copyTo(text: string): Readable
  request<T>(fn: () => Promise<T>): Promise<T>
}

const BATCH = 1000
const select = (rows: number): string =>
  `SELECT generate_series(1, ${rows}) AS id, 'some text of a row' AS note`

async function connect(): Promise<Streams> {
  if (process.argv[2] === 'direct') {
    const client = new pg.Client(url)
    await client.connect()
    return {
      cursor: (text) => client.query(new QueryStream(text, [], { batchSize: BATCH })),
      copyFrom: (text) => client.query(copyStreams.from(text)),
      copyTo: (text) => client.query(copyStreams.to(text)),
      request: (fn) => fn(),
    }
  }
  const db = (await import('pg-ambient')).createDatabase(url)
  await db.run(() => db.query('SELECT 1'))
  return { ...db, cursor: (text) => db.cursor(text, { batchSize: BATCH }), request: db.run }
}
const streams = await connect()

/** Each gives the number of rows that it saw pass. */
const WORK = {
  async cursor(rows: number): Promise<number> {
    let seen = 0
    for await (const _row of streams.cursor(select(rows))) seen++
    return seen
  },
  async copyFrom(rows: number): Promise<number> {
    function* chunks(): Generator<string> {
      for (let first = 0; first < rows; first += BATCH) {
        yield Array.from({ length: BATCH }, (_, n) => `${first + n}\tsome text of a row\n`).join('')
      }
    }
    const target = streams.copyFrom('COPY sink FROM STDIN') as Writable & { rowCount: number }
    await pipeline(Readable.from(chunks()), target)
    return target.rowCount
  },
  async copyTo(rows: number): Promise<number> {
    let seen = 0
    const count = new Writable({
      write(chunk: Buffer, _encoding, done): void {
        for (let at = -1; (at = chunk.indexOf(10, at + 1)) >= 0;) seen++
        done()
      },
    })
    await pipeline(streams.copyTo(`COPY (${select(rows)}) TO STDOUT`), count)
    return seen
  },
}

serve({
  async run(
    work: keyof typeof WORK,
    rows: number,
  ): Promise<{ rowsPerSecond: number; peakMegabytes: number }> {
    const start = performance.now()
    const seen = await streams.request(() => WORK[work](rows))
    if (seen !== rows) throw new Error(`${work} passed ${seen} of ${rows} rows`)
    const rowsPerSecond = rows / ((performance.now() - start) / 1000)
    return { rowsPerSecond, peakMegabytes: process.resourceUsage().maxRSS / 1024 }
  },
})
