import { STATUS_CODES, type ServerResponse } from 'node:http'
import { isSuccess } from '../lifecycle/errors.js'
import type { AdmitsSuccess } from '../lifecycle/exchange.js'
import { restoreHead, type Head } from './head.js'
import type { Send } from './response-end.js'

const HEADER_METHODS = ['setHeader', 'setHeaders', 'appendHeader', 'removeHeader'] as const
const SENDING_METHODS = ['writeHead', 'flushHeaders', 'write', 'end'] as const

/**
 * Guards a response whose transaction has failed, so that the handler and the error handlers both may answer.
 * A success that is not admitted becomes the plain error `fallback`. Whichever answer comes second is ignored,
 * where Node would throw at a handler that has done nothing wrong.
 */
export function guardAgainstLateAnswers(res: ServerResponse, fallback: Head, admits: AdmitsSuccess): void {
  const methods = res as unknown as Record<string, Send | undefined>
  const end = res.end.bind(res) as Send
  let state: 'open' | 'ending' | 'ended' = res.writableEnded ? 'ended' : 'open'

  /** `end` may call the other methods from within, and those calls must get through. */
  function finish(args: unknown[]): unknown {
    state = 'ending'
    try {
      return end(...args)
    } finally {
      state = 'ended'
    }
  }

  for (const name of HEADER_METHODS) {
    const method = methods[name]?.bind(res)
    if (method) methods[name] = (...args): unknown => (res.headersSent ? res : method(...args))
  }

  for (const name of SENDING_METHODS) {
    const method = name === 'end' ? end : (res[name].bind(res) as Send)
    const guarded: Send = (...args) => {
      if (state === 'ending') return method(...args)
      if (name === 'writeHead' ? res.headersSent : state === 'ended') return name === 'write' ? false : res
      const status = name === 'writeHead' ? Number(args[0]) : res.statusCode
      if (res.headersSent || !isSuccess(status) || admits(status))
        return name === 'end' ? finish(args) : method(...args)
      restoreHead(res, fallback)
      res.setHeader('Content-Type', 'text/plain; charset=utf-8')
      finish([STATUS_CODES[fallback.status]])
      return name === 'write' ? false : res
    }
    // An assignment to `end` would tie the guard to the present scope, and it must see its caller's.
    Object.defineProperty(res, name, { configurable: true, enumerable: true, writable: true, value: guarded })
  }
}
