import assert from 'node:assert/strict'
import { test } from 'node:test'
import { typeCheck } from '../docs/type-check.js'

const express = `
import express from 'express'
import { transactional } from 'pg-ambient/express'
express().use(transactional(db, express.Router(), (req) => ({ readOnly: req.method === 'GET' })))
express().get<{ id: string }>('/:id', transactional(db, (req, res) => res.json(req.params.id.length)))
// @ts-expect-error
transactional(db, express.Router(), { retry: 1 })`

const fastify = `
import Fastify from 'fastify'
import { session, transactional } from 'pg-ambient/fastify'
Fastify().post<{ Body: { n: number } }>('/', transactional(db, (request) => request.body.n.toFixed()))
// @ts-expect-error
Fastify().post<{ Body: { n: number } }>('/', transactional(db, (request) => request.body.m))
Fastify({ http2: true }).register(session(db)).get('/', transactional(db, (request) => request.raw.stream.id))`

test("a transactional handler keeps its route's types", () => {
  const samples = Object.entries({ express, fastify }).map(([page, code]) => ({ page, line: 1, code }))
  assert.deepEqual(typeCheck(samples), [])
})
