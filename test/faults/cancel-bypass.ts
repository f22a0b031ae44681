// libpq cancels synchronously, so a proxy on the same thread could never answer it. This relay, on a thread
// of its own, takes cancel requests straight to the server and all else to the proxy.
import { once } from 'node:events'
import { MessageChannel, Worker } from 'node:worker_threads'
import type pg from 'pg'
import { cleanup, type Owner } from '../support/cleanup.js'

const RELAY = `
  const net = require('node:net')
  const CANCEL_REQUEST = 80877102

  require('node:worker_threads').parentPort.on('message', ({ channel, proxy, server }) => {
    const relay = net.createServer({ noDelay: true }, (client) => {
      client.on('error', () => {}).once('data', (packet) => {
        const onward = net.connect({ ...(packet.readInt32BE(4) === CANCEL_REQUEST ? server : proxy), noDelay: true })
        onward.on('error', () => {}).write(packet)
        client.on('close', () => onward.destroySoon()).pipe(onward)
        // The link is closed and never reset: the libpq package ignores a reset, and would wait for ever.
        onward.on('close', () => client.unpipe().resume().end()).pipe(client)
      })
    })
    relay.listen(0, '127.0.0.1', () => channel.postMessage(relay.address().port))
    channel.on('close', () => relay.close())
  })`

let worker: Worker | undefined

const addressOf = ({ host = '127.0.0.1', port = 5432 }: pg.PoolConfig) =>
  host.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : { host, port }

/** Gives the proxy's config, pointed at a relay that is closed after the test. */
export async function bypassCancels(t: Owner, proxy: pg.PoolConfig, server: pg.PoolConfig) {
  worker ??= new Worker(RELAY, { eval: true, execArgv: [] })
  worker.unref()
  const { port1, port2: channel } = new MessageChannel()
  worker.postMessage({ channel, proxy: addressOf(proxy), server: addressOf(server) }, [channel])
  cleanup(t, () => port1.close())
  const [port] = await once(port1, 'message')
  return { ...proxy, port }
}
