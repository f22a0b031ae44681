export type { Client } from './pg-private.js'
