<?php
// A Symfony application whose public page includes a public fragment and a personal one.
require 'Symfony/Bundle/FrameworkBundle/autoload.php';

use Symfony\Bundle\FrameworkBundle\FrameworkBundle;
use Symfony\Bundle\FrameworkBundle\Kernel\MicroKernelTrait;
use Symfony\Component\DependencyInjection\Loader\Configurator\ContainerConfigurator;
use Symfony\Component\HttpFoundation\Request;
use Symfony\Component\HttpFoundation\Response;
use Symfony\Component\HttpKernel\Controller\ControllerReference;
use Symfony\Component\HttpKernel\Kernel;
use Symfony\Component\Routing\Loader\Configurator\RoutingConfigurator;

class Site extends Kernel
{
    use MicroKernelTrait;

    public function registerBundles(): iterable
    {
        return [new FrameworkBundle()];
    }

    public function getProjectDir(): string
    {
        return getenv('TEST_FOLDER');
    }

    protected function configureContainer(ContainerConfigurator $container): void
    {
        $container->extension('framework', [
            'secret' => 'for tests',
            'esi' => true,
            'fragments' => true,
            'router' => ['utf8' => true],
            'session' => [
                'storage_factory_id' => 'session.storage.factory.native',
                'handler_id' => 'session.handler.native_file',
                'save_path' => $this->getProjectDir(),
            ],
        ]);
        $container->services()->alias('fragments', 'fragment.handler')->public();
    }

    protected function configureRoutes(RoutingConfigurator $routes): void
    {
        $routes->add('page', '/')->controller('kernel::page');
        $routes->add('login', '/login')->controller('kernel::login');
    }

    public function page(): Response
    {
        $include = fn (string $method) => $this->container->get('fragments')
            ->render(new ControllerReference("kernel::$method"), 'esi');
        $page = new Response($include('headline') . ', for ' . $include('user'));
        return $page->setSharedMaxAge(600);
    }

    public function headline(): Response
    {
        $headline = file_get_contents($this->getProjectDir() . '/headline');
        return (new Response($headline, 200, ['X-Cache-Tags' => 'news,news-1']))->setSharedMaxAge(600);
    }

    public function user(Request $request): Response
    {
        return new Response($request->hasPreviousSession() ? $request->getSession()->get('name') : 'a guest');
    }

    public function login(Request $request): Response
    {
        $request->getSession()->set('name', $request->request->get('name'));
        return new Response('Welcome');
    }
}

$site = new Site('prod', false);
$site->handle(Request::createFromGlobals())->send();
