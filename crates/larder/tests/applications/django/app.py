"""A Django site with forms and logins. It prints its URL, and serves until it is killed."""

from django.conf import settings
from django.contrib import auth, messages
from django.contrib.auth.decorators import login_required
from django.core.management import call_command
from django.core.servers.basehttp import ThreadedWSGIServer, WSGIRequestHandler
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import get_token
from django.shortcuts import redirect
from django.urls import path
from django.utils.dates import MONTHS
from django.views.decorators.cache import cache_control
from django.views.decorators.csrf import csrf_exempt

article = {"headline": "Open day"}


def blank_form(request: HttpRequest) -> HttpResponse:
    token = f'<input type="hidden" name="csrfmiddlewaretoken" value="{get_token(request)}">'
    return HttpResponse(f'<form method="post">{token}<input name="name"></form>')


@cache_control(max_age=600)
def form(request: HttpRequest) -> HttpResponse:
    if request.method == "POST":
        return HttpResponse(f"Thank you, {request.POST['name']}")
    return blank_form(request)


@cache_control(max_age=600)
def about(_request: HttpRequest) -> HttpResponse:
    return HttpResponse("The same for everyone")


@csrf_exempt
def echo(request: HttpRequest) -> HttpResponse:
    return HttpResponse(request.body)


def news(request: HttpRequest) -> HttpResponse:
    notes = " ".join(str(message) for message in messages.get_messages(request))
    return HttpResponse(f"{article['headline']}, for {request.user}. {notes}")


def month(_request: HttpRequest) -> HttpResponse:
    return HttpResponse(str(MONTHS[5]))


def comment(request: HttpRequest) -> HttpResponse:
    if request.method != "POST":
        return blank_form(request)
    messages.info(request, f"Thank you, {request.POST['name']}")
    return redirect("/news")


def login(request: HttpRequest) -> HttpResponse:
    if request.method != "POST":
        return blank_form(request)
    auth.login(request, auth.authenticate(request, **request.POST.dict()))
    return redirect("/news")


@login_required
def edit(request: HttpRequest) -> HttpResponse:
    if request.method != "POST":
        return blank_form(request)
    article["headline"] = request.POST["headline"]
    return redirect("/news")


VIEWS = [form, about, echo, news, month, comment, login, edit]
urlpatterns = [path(view.__name__, view) for view in VIEWS]

settings.configure(
    ALLOWED_HOSTS=["site.test"],
    # The server's threads share this database for as long as the main thread has it open.
    DATABASES={
        "default": {
            "ENGINE": "django.db.backends.sqlite3",
            "NAME": "file:site?mode=memory&cache=shared",
        }
    },
    INSTALLED_APPS=[f"django.contrib.{app}" for app in ["auth", "contenttypes", "sessions"]],
    MIDDLEWARE=[
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.locale.LocaleMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
    ],
    ROOT_URLCONF=__name__,
    SECRET_KEY="for tests",
)
server = ThreadedWSGIServer(("127.0.0.1", 0), WSGIRequestHandler)
server.set_app(get_wsgi_application())
call_command("migrate", verbosity=0)
auth.get_user_model().objects.create_user("edith", password="sesame")
print(f"Listening at http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
