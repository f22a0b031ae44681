/** A reason to skip the tests of MikroORM and the job queues, which need Node 22, or false. */
export const before22 = parseInt(process.versions.node) < 22 && 'needs Node 22'
