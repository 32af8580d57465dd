"""A Django site with a cached form. It prints its URL, and serves until it is killed."""

from django.conf import settings
from django.core.servers.basehttp import ThreadedWSGIServer, WSGIRequestHandler
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import get_token
from django.urls import path
from django.views.decorators.cache import cache_control
from django.views.decorators.csrf import csrf_exempt


@cache_control(max_age=600)
def form(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        return HttpResponse(f"Thank you, {request.POST['name']}")
    token = f'<input type="hidden" name="csrfmiddlewaretoken" value="{get_token(request)}">'
    return HttpResponse(f'<form method="post">{token}<input name="name"></form>')


@cache_control(max_age=600)
def about(_request: HttpRequest) -> HttpResponse:
    return HttpResponse("The same for everyone")


@csrf_exempt
def echo(request: HttpRequest) -> HttpResponse:
    return HttpResponse(request.body)


urlpatterns = [path("form", form), path("about", about), path("echo", echo)]

settings.configure(
    ALLOWED_HOSTS=["site.test"],
    MIDDLEWARE=["django.middleware.csrf.CsrfViewMiddleware"],
    ROOT_URLCONF=__name__,
    SECRET_KEY="for tests",
)
server = ThreadedWSGIServer(("127.0.0.1", 0), WSGIRequestHandler)
server.set_app(get_wsgi_application())
print(f"Listening at http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
