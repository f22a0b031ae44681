import { notesDatabase } from './notes.js'
import { FRAMEWORKS } from './servers.js'
import { sessionSuite } from './suites/session.js'

const notes = await notesDatabase()
for (const framework of FRAMEWORKS) sessionSuite(framework, notes)
