// A service worker. The server goes when the run has ended, so this answers from the copies that
// ending.js has stored, and the page can still be reloaded.
self.oninstall = () => self.skipWaiting();
self.onactivate = (event) => event.waitUntil(self.clients.claim());
self.onfetch = (event) => {
  const stored = caches.match(event.request, { cacheName: self.registration.scope, ignoreSearch: true });
  const gone = () => new Response(null, { status: 204 }); // all that is not stored needs no answer
  event.respondWith(stored.then((copy) => copy ?? fetch(event.request).catch(gone)));
};
