"""fake_s3.py heeds|ignores|puts PORT

S3 in memory, for what Swift lacks. With "heeds" it answers conditions as Amazon does: 412 when one
fails, 404 for If-Match on a missing key, and 409 as if for a race on each tenth. /log counts
requests for lock files.
"""
import hashlib
import http.server
import sys
import threading
import time
import urllib.parse

manner = sys.argv[1]
objects = {}
parts = {}
counts = {'conditions': 0, 'locks': 0}
mutex = threading.Lock()


def result(operation, **fields):
    inside = ''.join(f'<{name}>{value}</{name}>' for name, value in fields.items())
    return f'<{operation}Result>{inside}</{operation}Result>'.encode()


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = 'HTTP/1.1'
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def answer(self, status, body=b'', etag=''):
        self.send_response(status)
        self.send_header('Content-Length', str(len(body)))
        self.send_header('ETag', f'"{etag}"')
        self.end_headers()
        if self.command != 'HEAD':
            self.wfile.write(body)

    def refusal(self, key):
        wanted, absent = self.headers['If-Match'], self.headers['If-None-Match']
        if manner == 'ignores' or (manner == 'puts' and self.command != 'PUT'):
            return None
        if not wanted and not absent:
            return None
        counts['conditions'] += 1
        if counts['conditions'] % 10 == 0:
            return 409
        if wanted and key not in objects:
            return 404
        return 412 if key in objects and (absent or wanted.strip('"') != objects[key][1]) else None

    def listing(self, prefix):
        entries = {}
        for key, (body, etag, when) in sorted(objects.items()):
            if not key.startswith(prefix):
                continue
            name, slash, _ = key[len(prefix):].partition('/')
            quoted = urllib.parse.quote_plus(prefix + name + slash)
            entries[quoted] = (
                f'<CommonPrefixes><Prefix>{quoted}</Prefix></CommonPrefixes>' if slash else
                f'<Contents><Key>{quoted}</Key><Size>{len(body)}</Size><ETag>"{etag}"</ETag>'
                f'<LastModified>{when}</LastModified></Contents>')
        return ('<ListBucketResult><EncodingType>url</EncodingType>' + ''.join(entries.values()) +
                '</ListBucketResult>').encode()

    def act(self, url, key, body):
        if url.path == '/log':
            return 200, str(counts['locks']).encode()
        if not key:
            return 200, self.listing(urllib.parse.parse_qs(url.query).get('prefix', [''])[0])
        if self.command in ('GET', 'HEAD'):  # It ignores ranges, as some servers do.
            return (200, *objects[key][:2]) if key in objects else (404,)
        query = dict(urllib.parse.parse_qsl(url.query, keep_blank_values=True))
        if 'uploads' in query:
            return 200, result('InitiateMultipartUpload', UploadId='1')
        if 'partNumber' in query:
            parts[key, int(query['partNumber'])] = body
            return 200, b'', hashlib.md5(body).hexdigest()
        counts['locks'] += '.ferry~lock' in key
        if status := self.refusal(key):
            return status,
        if 'uploadId' in query:
            body = b''.join(parts.pop(part) for part in sorted(parts) if part[0] == key)
        elif self.command == 'DELETE':
            objects.pop(key, None)
        if self.command == 'DELETE':
            return 204,
        if source := self.headers['x-amz-copy-source']:
            body = objects[urllib.parse.unquote(source).partition('/')[2]][0]
        etag = hashlib.md5(body).hexdigest()
        objects[key] = body, etag, time.strftime('%Y-%m-%dT%H:%M:%S.000Z', time.gmtime())
        if source or 'uploadId' in query:
            return 200, result('CopyObject' if source else 'CompleteMultipartUpload', ETag=etag)
        return 200, b'', etag

    def serve(self):
        size = int(self.headers['Content-Length'] or 0)
        body = self.rfile.read(size)
        if len(body) < size:
            return
        url = urllib.parse.urlsplit(self.path)
        with mutex:
            outcome = self.act(url, urllib.parse.unquote(url.path)[1:].partition('/')[2], body)
        self.answer(*outcome)

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = serve


http.server.ThreadingHTTPServer.request_queue_size = 64
http.server.ThreadingHTTPServer(('127.0.0.1', int(sys.argv[2])), Handler).serve_forever()
