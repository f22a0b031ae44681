import { once } from 'node:events'
import net from 'node:net'
import { serve, url } from './serve.js'

const DELAY_MILLIS = 2
const target = new URL(url)
const held: { due: number; to: net.Socket; chunk: Buffer }[] = []
let timer: NodeJS.Timeout | undefined

/** Timers count whole milliseconds, so each chunk's own due time decides. */
function deliver(): void {
  while (held[0] && held[0].due <= performance.now()) {
    const { to, chunk } = held.shift()!
    to.write(chunk)
  }
  timer = held.length > 0 ? setTimeout(deliver, 1) : undefined
}

/** A loopback proxy that holds each of the server's answers back. */
const proxy = net.createServer({ noDelay: true }, (client) => {
  const server = net.connect({ host: target.hostname, port: Number(target.port), noDelay: true })
  client.pipe(server)
  server.on('data', (chunk: Buffer) => {
    held.push({ due: performance.now() + DELAY_MILLIS, to: client, chunk })
    timer ??= setTimeout(deliver, 1)
  })
  client.on('error', () => server.destroy())
  server.on('error', () => client.destroy()).on('close', () => client.destroy())
})
await once(proxy.listen(0, '127.0.0.1'), 'listening')

serve({ url: () => Object.assign(new URL(url), { port: (proxy.address() as net.AddressInfo).port }).href })
