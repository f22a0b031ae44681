import { once } from 'node:events'
import net from 'node:net'

/** As a statement's text ends on the wire. */
const COMMIT = Buffer.from('COMMIT\0')
/** The server's answer to COMMIT, and the start of an error straight after it. */
const COMMIT_THEN_ERROR = Buffer.from('COMMIT\0E')

export interface Relay {
  port: number
  /** Cuts the next link that sends COMMIT: before the server gets it, or in place of the server's answer. */
  cutAtCommit(when: 'before' | 'after'): void
  cuts: Record<'before' | 'after', number>
  /** How often the server has answered COMMIT, and then reported an error. */
  errorsAfterCommit(): number
}

/**
 * Passes bytes to and from PostgreSQL. A killed backend seldom dies just at COMMIT, so this makes that
 * happen. Unlike the tests' proxy it parses and records nothing, which a long run could not afford.
 */
export async function startRelay(postgresPort: number): Promise<Relay> {
  const cuts = { before: 0, after: 0 }
  let errorsAfterCommit = 0
  let armed: keyof typeof cuts | undefined

  const listener = net.createServer({ noDelay: true }, (client) => {
    const server = net.connect({ host: '127.0.0.1', port: postgresPort, noDelay: true })
    let losingAnswer = false

    function cut(when: keyof typeof cuts): void {
      cuts[when]++
      client.destroy()
      server.destroy()
    }

    client.on('data', (chunk) => {
      const when = armed && chunk.includes(COMMIT) ? armed : undefined
      if (when) armed = undefined
      if (when === 'before') return cut(when)
      losingAnswer ||= when === 'after'
      server.write(chunk)
    })
    server.on('data', (chunk) => {
      if (losingAnswer) return cut('after')
      if (chunk.includes(COMMIT_THEN_ERROR)) errorsAfterCommit++
      client.write(chunk)
    })
    client.on('error', () => {}).on('close', () => server.destroySoon())
    server.on('error', () => {}).on('close', () => client.destroySoon())
  })
  await once(listener.listen(0, '127.0.0.1').unref(), 'listening')
  return {
    port: (listener.address() as net.AddressInfo).port,
    cuts,
    cutAtCommit: (when) => (armed = when),
    errorsAfterCommit: () => errorsAfterCommit,
  }
}
