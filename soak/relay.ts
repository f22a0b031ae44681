import { once } from 'node:events'
import net from 'node:net'

/** As a statement's text ends on the wire. */
const COMMIT = Buffer.from('COMMIT\0')

export interface Relay {
  port: number
  /** Cuts the next link that sends COMMIT: before the server gets it, or in place of the server's answer. */
  cutAtCommit(when: 'before' | 'after'): void
  cuts: Record<'before' | 'after', number>
}

/**
 * Passes bytes to and from PostgreSQL. A killed backend seldom dies just at COMMIT, so this makes that
 * happen. Unlike the tests' proxy it parses and records nothing, which a long run could not afford.
 */
export async function startRelay(postgresPort: number): Promise<Relay> {
  const cuts = { before: 0, after: 0 }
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
    server.on('data', (chunk) => (losingAnswer ? cut('after') : client.write(chunk)))
    client.on('error', () => {}).on('close', () => server.destroySoon())
    server.on('error', () => {}).on('close', () => client.destroySoon())
  })
  await once(listener.listen(0, '127.0.0.1').unref(), 'listening')
  return { port: (listener.address() as net.AddressInfo).port, cuts, cutAtCommit: (when) => (armed = when) }
}
