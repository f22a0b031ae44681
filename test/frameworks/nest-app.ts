import 'reflect-metadata'
import { Catch, Controller, Module } from '@nestjs/common'
import { BaseExceptionFilter, NestFactory } from '@nestjs/core'
import { ExpressAdapter } from '@nestjs/platform-express'
import { FastifyAdapter } from '@nestjs/platform-fastify'
import { listen } from '../middleware/adapter.js'

export const ADAPTERS = { Express: () => new ExpressAdapter(), Fastify: () => new FastifyAdapter() }

/** A method after its decorators, in the order in which they would be written. */
export type Member = [...decorators: any[], method: (this: any, ...args: any[]) => unknown]

/** A parameter's decorator, to be listed among those of its method. */
export const param = (index: number, decorator: ParameterDecorator) => (target, key) =>
  void decorator(target, key, index)

/** Decorates a class as the compiler would. The tests are run with no support for the syntax. */
export function defineClass(
  decorators: any[],
  members: Record<string, Member> = {},
  Base: any = class {},
): any {
  class Subject extends Base {}
  for (const [name, member] of Object.entries(members)) {
    const value = Object.defineProperty(member.at(-1), 'name', { value: name })
    const found = { value, writable: true, configurable: true }
    Object.defineProperty(Subject.prototype, name, found)
    Object.defineProperty(
      Subject.prototype,
      name,
      Reflect.decorate(member.slice(0, -1), Subject.prototype, name, found),
    )
  }
  return Reflect.decorate(decorators, Subject)
}

export const controller = (members: Record<string, Member>, ...decorators: any[]) =>
  defineClass([Controller(), ...decorators], members)

export const defineModule = (metadata: Parameters<typeof Module>[0], members?: Record<string, Member>) =>
  defineClass([Module(metadata)], members)

export const createApp = (root: any, adapter: any) =>
  NestFactory.create(root, adapter, { logger: false, abortOnError: false })

/** A filter that notes each error, and then answers as `answer` does, or else as Nest would. */
export function recordingFilter(app: any, errors: any[], answer?: (error: any, host: any) => unknown) {
  const fallback = new BaseExceptionFilter(app.getHttpAdapter())
  const handle = (error, host) => {
    errors.push(error)
    return answer ? answer(error, host) : fallback.catch(error, host)
  }
  return new (defineClass([Catch()], { catch: [handle] }))()
}

/** Serves an app until the test ends. It is not closed, since that would end the test's Database. */
export async function serveApp(t: any, app: any) {
  await app.init()
  await app.getHttpAdapter().getInstance().ready?.()
  return listen(t, app.getHttpServer())
}
