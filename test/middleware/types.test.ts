import assert from 'node:assert/strict'
import { test } from 'node:test'
import { typeCheck } from '../docs/type-check.js'

const express = `
import express from 'express'
import { runAs, transactional } from 'pg-ambient/express'
express().use(transactional(db, express.Router(), (req) => ({ readOnly: req.method === 'GET' })))
express().get<{ id: string }>('/:id', transactional(db, (req, res) => res.json(req.params.id.length)))
express().get('/:id', transactional(db, (req, res) => res.json(req.params.id.toUpperCase())))
express.Router().get('/:id', express.json(), transactional(db, (req) => req.params.id.at(0), (req) => ({ readOnly: !req.ip })))
// @ts-expect-error
express().get('/:id', transactional(db, (req, res) => res.json(req.params.other)))
express().get('/', transactional<{ id: string }>(db, (req) => req.params.id.length))
express().get('/', transactional(db, (req: express.Request<{}, {}, {}, { n: number }>) => req.query.n.toFixed()))
const alone = transactional(db, (req, res) => res.json([req.query.q, req.params.id, res.locals.user]))
const bare = transactional(db, async () => {}, (req) => ({ readOnly: req.method === 'GET' }))
express().get('/:id', alone).use((req, res, next) => bare(req, res, next))
// @ts-expect-error
transactional(db, express.Router()).get('/', alone)
express().get('/:id', runAs(db, async (req) => ({ group: req.hostname })), alone)
// @ts-expect-error
runAs(db, async () => {})
// @ts-expect-error
transactional(db, express.Router(), { retry: 1 })`

const fastify = `
import Fastify from 'fastify'
import { runAs, session, transactional } from 'pg-ambient/fastify'
const asHost = runAs(db, (request) => ({ group: request.hostname }))
Fastify().addHook('preHandler', asHost).get('/', { preHandler: asHost }, () => 'ok')
Fastify().addHook('preHandler', runAs(db, async (request) => ({ group: request.hostname })))
Fastify().get('/', { preHandler: runAs(db, (request) => ({ group: request.hostname })) }, () => 'ok')
Fastify({ http2: true }).addHook('preHandler', runAs(db, (request) => ({ group: request.hostname })))
Fastify().post<{ Body: { n: number } }>('/', transactional(db, (request) => request.body.n.toFixed()))
// @ts-expect-error
Fastify().post<{ Body: { n: number } }>('/', transactional(db, (request) => request.body.m))
Fastify({ http2: true }).register(session(db)).get('/', transactional(db, (request) => request.raw.stream.id))`

test("a transactional handler keeps its route's types", () => {
  const samples = Object.entries({ express, fastify }).map(([page, code]) => ({ page, line: 1, code }))
  assert.deepEqual(typeCheck(samples), [])
})
