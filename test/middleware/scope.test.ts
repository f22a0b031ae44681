import { notesDatabase } from './notes.js'
import { FRAMEWORKS } from './servers.js'
import { scopeSuite } from './suites/scope.js'

const notes = await notesDatabase()
for (const framework of FRAMEWORKS) scopeSuite(framework, notes)
