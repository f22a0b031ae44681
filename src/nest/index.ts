export { InjectDatabase } from './database.js'
export { Atomic, Transactional, type TransactionalOptions } from './decorators.js'
export { AmbientModule, type AmbientModuleAsyncOptions, type AmbientModuleOptions } from './module.js'
