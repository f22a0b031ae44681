import { randomBytes } from 'node:crypto'
import { Readable, Writable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { createDatabase } from 'pg-ambient'
import { readLargeObject, writeLargeObject } from 'pg-ambient/large-objects'
import postgres from 'postgres'
import { serve, url } from './serve.js'

interface Library {
  write(source: Readable): Promise<number>
  read(oid: number, sink: Writable): Promise<void>
}

/** Both libraries get chunks of the size that ours sends and reads. The bytes do not compress. */
const CHUNK = randomBytes(256 * 1024)
const chunksIn = (megabytes: number): number => Math.round((megabytes * 1e6) / CHUNK.length)

async function ours(): Promise<Library> {
  const db = createDatabase(url)
  await db.run(() => db.query('SELECT 1'))
  return {
    write: (source) =>
      db.run(async () => {
        const object = writeLargeObject(db)
        await pipeline(source, object)
        return object.oid!
      }),
    read: (oid, sink) => db.run(() => pipeline(readLargeObject(db, oid), sink)),
  }
}

async function theirs(): Promise<Library> {
  const sql = postgres(url)
  await sql`SELECT 1`
  const options = { highWaterMark: CHUNK.length }
  return {
    async write(source): Promise<number> {
      const [row] = await sql<{ oid: number }[]>`SELECT lo_create(0) AS oid`
      const object = await sql.largeObject(row!.oid)
      await pipeline(source, await object.writable(options))
      await object.close()
      await sql.end()
      return row!.oid
    },
    async read(oid, sink): Promise<void> {
      const object = await sql.largeObject(oid)
      await pipeline(await object.readable(options), sink)
      await object.close()
    },
  }
}
const library = await (process.argv[2] === 'postgres.js' ? theirs() : ours())

async function measure(megabytes: number, work: () => Promise<number>): Promise<object> {
  const start = performance.now()
  const oid = await work()
  const megabytesPerSecond = megabytes / ((performance.now() - start) / 1000)
  return { oid, megabytesPerSecond, peakMegabytes: process.resourceUsage().maxRSS / 1024 }
}

serve({
  write: (megabytes: number) =>
    measure(megabytes, () => library.write(Readable.from(Array(chunksIn(megabytes)).fill(CHUNK)))),
  read: (megabytes: number, oid: number) =>
    measure(megabytes, async () => {
      let bytes = 0
      const count = (chunk: Buffer, _encoding: string, done: () => void): void => {
        bytes += chunk.length
        done()
      }
      await library.read(oid, new Writable({ write: count }))
      if (bytes !== chunksIn(megabytes) * CHUNK.length) throw new Error(`It read ${bytes} bytes`)
      return oid
    }),
})
