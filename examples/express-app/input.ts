import { randomUUID } from 'node:crypto'
import type { Request } from 'express'
import { Refusal } from './errors.js'
import { NOISE_MODES, type NoiseMode } from './noise.js'
import type { Order } from './transfers.js'

const MAX_ID = 2 ** 31 - 1
const MAX_CENTS = 1e12

export function readOrder(req: Request): Order {
  const { from, to, cents, memo, promo } = fields(req.body, ['from', 'to', 'cents', 'memo', 'promo'])
  const order = {
    key: text('Idempotency-Key', req.get('Idempotency-Key') ?? randomUUID(), 1, 100),
    from: wholeNumber('from', from, MAX_ID),
    to: wholeNumber('to', to, MAX_ID),
    cents: wholeNumber('cents', cents, MAX_CENTS),
    memo: memo === undefined ? '' : text('memo', memo, 0, 200),
    promo: promo === undefined ? null : text('promo', promo, 1, 40),
  }
  if (order.from === order.to) throw new Refusal(400, '"from" and "to" must be different accounts.')
  return order
}

export function readAccountName(req: Request): string {
  return text('name', fields(req.body, ['name']).name, 1, 40)
}

export function readAccountId(req: Request): number {
  return wholeNumber('id', fromDigits(req.params.id), MAX_ID)
}

export function readDays(req: Request): number {
  return wholeNumber('days', fromDigits(req.query.days ?? '60'), 120)
}

export function readNoiseMode(req: Request): NoiseMode {
  const { mode } = fields(req.body, ['mode'])
  const known = NOISE_MODES.find((name) => name === mode)
  if (!known) throw new Refusal(400, `"mode" must be one of: ${NOISE_MODES.join(', ')}.`)
  return known
}

function fields(body: unknown, known: string[]): Record<string, unknown> {
  if (typeof body !== 'object' || body === null || Array.isArray(body)) {
    throw new Refusal(400, 'The body must be a JSON object, sent as application/json.')
  }
  const stray = Object.keys(body).find((name) => !known.includes(name))
  if (stray !== undefined) throw new Refusal(400, `Unknown field "${stray}". Known: ${known.join(', ')}.`)
  return body as Record<string, unknown>
}

function fromDigits(value: unknown): number {
  return typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : NaN
}

function wholeNumber(name: string, value: unknown, max: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= max) return value
  throw new Refusal(400, `"${name}" must be a whole number from 1 to ${max}.`)
}

function text(name: string, value: unknown, min: number, max: number): string {
  if (typeof value !== 'string' || value.length < min || value.length > max) {
    throw new Refusal(400, `"${name}" must be text of ${min} to ${max} characters.`)
  }
  // PostgreSQL can store neither.
  if (value.includes('\0') || /\p{Surrogate}/u.test(value)) {
    throw new Refusal(400, `"${name}" must not contain NUL or a lone surrogate.`)
  }
  return value
}
